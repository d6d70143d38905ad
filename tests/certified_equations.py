"""Nonlinear plants with ranges, in any units, for the observers that are certified from equations."""

import numpy as np

from lmiobs import Equations, Parameter


def in_units(lines, readings, ranges, units, inputs=None):
    """Discrete equations whose states and outputs are stated in other units. `lines` gives each state's next value."""
    rng, states = np.random.default_rng(units or 0), [name for name in ranges if name in lines]
    factors = {name: float(10 ** rng.uniform(-4, 4)) if units else 1.0 for name in (*states, *readings)}
    text = [f"{name} = {name}_ / {factors[name]}" for name in states]
    text += [
        f"next({name}_) = {factors[name]} * ({line})" if name in states else f"{name} = {line}"
        for name, line in lines.items()
    ]
    text += [f"{name} = {factors[name]} * ({line})" for name, line in readings.items()]
    ranges = {f"{name}_": tuple(factors[name] * np.array(ranges[name])) for name in states}
    inputs = inputs or {}
    return Equations(
        "\n".join(text),
        states=[f"{name}_" for name in states],
        outputs=list(readings),
        inputs=list(inputs),
        ranges=ranges | {name: given for name, given in inputs.items() if given},
    )


def reactor(units=0):
    lines = {"r": "0.16 * a**2 - 0.0064 * b", "a": "a - 0.2 * r", "b": "b + 0.1 * r"}
    return in_units(lines, {"y": "a + b"}, dict.fromkeys("ab", (0.1, 4.5)), units)


def four_tanks(units=0):
    lines = {f"q{i}": f"{c} * sqrt(1962 * h{i})" for i, c in zip((1, 2, 3, 4), (0.071, 0.057) * 2, strict=True)}
    lines |= {"h1": "h1 + (q3 - q1 + 2 * pump) / 28", "h2": "h2 + (q4 - q2 + 2 * pump) / 32"}
    lines |= {"h3": "h3 + (pump - q3) / 28", "h4": "h4 + (pump - q4) / 32"}
    return in_units(lines, {"y1": "h1", "y2": "h2"}, {f"h{i}": (0.5, 20) for i in (1, 2, 3, 4)}, units, {"pump": None})


def car(units=0):
    lines = {
        "af": "steer - beta - 1.33 * r / speed",
        "ar": "-beta + 1.07 * r / speed",
        "Ff": "4400 * tanh(0.9 * 70e3 * af / 4400) + 0.1 * 70e3 * af",
        "Fr": "4000 * tanh(0.9 * 129e3 * ar / 4000) + 0.1 * 129e3 * ar",
        "beta": "beta + 0.01 * ((Ff + Fr) / (982 * speed) - r)",
        "r": "r + 0.01 * (1.33 * Ff - 1.07 * Fr) / 1605.4",
    }
    inputs = {"steer": (-0.5, 0.5), "speed": Parameter([15, 20, 27, 35, 45, 63])}
    return in_units(lines, {"ay": "(Ff + Fr) / 982", "yaw": "r"}, {"beta": (-0.15, 0.15), "r": (-1, 1)}, units, inputs)


TERMS = ("sin({a})", "tanh({a} - 2 * {b})", "{a} * {b}", "{a}**3", "exp(-{a}**2)", "sqrt(4 + {a})", "{a} / (3 + {b})")
TERMS += (
    "abs({a})",
    "max({a}, 0.5 * {b})",
    "u * cos({a})",
    "atan({a} + sin({b}))",
    "{a}**2 * sign({a}) + {b} / (u + 3)",
)


def random_equations(seed, terms=3, n=3, units=0, size=0.05):
    """A stable linear part, so that the plant keeps to its ranges, and terms in the equations and the readings."""
    rng, names = np.random.default_rng(seed), [f"x{i}" for i in range(n)]
    A = rng.normal(size=(n, n))
    A *= 0.7 / np.linalg.norm(A, 2)
    rows = [
        " + ".join(f"{weight} * {name}" for weight, name in zip(row, names, strict=True))
        for row in (*A, *rng.normal(size=(2, n)))
    ]
    for _ in range(terms):
        a, b = rng.choice(names, 2, replace=False)
        term = rng.choice(TERMS).format(a=a, b=b)
        for row in rng.choice(len(rows), 2, replace=False):
            rows[row] += f" + {size * rng.normal()} * ({term})"
    lines = {name: f"{row} + 0.1 * u" for name, row in zip(names, rows, strict=False)}
    return in_units(lines, {"y0": rows[n], "y1": rows[n + 1]}, dict.fromkeys(names, (-1.5, 1.5)), units, {"u": (-1, 1)})
