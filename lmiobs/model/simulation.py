"""Simulates a plant."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..arrays import Array, Numbers
from ..errors import InputError
from ..limits import require_memory
from ..linalg.rank import swept
from ..linalg.signals import convolve
from ..linalg.trajectory import Dynamics
from ..linalg.truncation import truncated_normal
from .checks import as_count, as_instance
from .joint import joined
from .noise import Noise, as_start
from .plant import Lagged, Plant, require_discrete
from .signals import as_signal


@dataclass(frozen=True, repr=False, eq=False)
class Simulation:
    """A trajectory that satisfies both equations of a plant: a row per sample, in physical units.

    Attributes:
        x: The states.
        y: The outputs.
        u: The known inputs.
        f: The unknown inputs.
        w: The process noise.
        v: The measurement noise.
        p: The parameters, if the plant is a `Family`.

    Examples:
        >>> import lmiobs
        >>> lmiobs.System(0.5).simulate(steps=3, x0=4).x.ravel().tolist()
        [4.0, 2.0, 1.0]
    """

    x: Array
    y: Array
    u: Array
    f: Array
    w: Array
    v: Array
    p: Array | None = None

    def __repr__(self) -> str:
        return f"<Simulation: {len(self.x)} samples of {self.x.shape[1]} states and {self.y.shape[1]} outputs>"


def simulate(
    system: Plant,
    u: Numbers = None,
    *,
    steps: Any,
    x0: Numbers,
    f: Numbers = None,
    noise: Any,
    seed: Any,
    limits: Array | None = None,
) -> Simulation:
    """A trajectory of `system`. Where its equations tie `f`, `u` or the noise, what was not given is solved for.

    The two rows of `limits` are the least and the greatest `(w, v)` that are drawn.
    """
    require_discrete(system)
    point = system.operating_point
    given = {"u": as_signal(u, "u", system.inputs) - point["u"]} if u is not None else {}
    given |= {"f": as_signal(f, "f", system.unknowns)} if f is not None else {}
    samples = sample_count(given, steps)
    sizes = len(system.E) + sum(map(len, (system.states, system.inputs, system.outputs, system.unknowns)))
    require_memory(4 * samples * sizes, f"A simulation of {samples:,} samples", "Simulate it in shorter pieces.")
    start = as_start(system, x0) - point["x"]
    root = as_instance(Noise(0, 0) if noise is None else noise, "noise", Noise).root(system)
    with np.errstate(over="ignore", invalid="ignore"):
        x, u, f, e = _solve(system, given, samples, start, root, partial(draw_noise, as_generator(seed), root, limits))
        y = convolve(system.lagged.C, x, start) + convolve(system.lagged.D, u) + f @ system.Df.T
        y += e @ (np.hstack([system.Dw, system.Dv]) @ root).T
    if not (finite := np.isfinite(x).all(axis=1) & np.isfinite(y).all(axis=1)).all():
        raise InputError(f"The plant is unstable, and overflows at sample {finite.argmin()}. Simulate fewer steps.")
    w, v = np.hsplit(e @ root.T, [system.Bw.shape[1]])
    return Simulation(x + point["x"], y + point["y"], u + point["u"], f, w, v)


def sample_count(given: dict[str, Array], steps: Any) -> int:
    """The length on which the `given` signals and `steps` agree."""
    lengths = {name: len(signal) for name, signal in given.items()}
    if steps is not None:
        lengths["steps"] = as_count(steps, "steps")
    if not lengths:
        raise InputError("Say how long to simulate: give u, f or steps.")
    if len(set(lengths.values())) > 1:
        told = " and ".join(f"{name} gives {length}" for name, length in lengths.items())
        raise InputError(f"The number of samples is unclear: {told}. Make them agree.")
    return max(lengths.values())


def as_generator(seed: Any) -> np.random.Generator:
    """The generator of a `seed`."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"seed must be a whole number, 0 or more, or a NumPy Generator; got {seed!r:.60}.") from None


def draw_noise(rng: np.random.Generator, root: Array, limits: Array | None, rows: int) -> Array:
    """Rows of a white `e` such that `root @ e` lies within any `limits`."""
    if limits is None:
        return rng.standard_normal((rows, root.shape[1]))
    if (e := truncated_normal(rng, rows, root, limits[0], limits[1])) is None:
        raise InputError("No noise of this covariance lies within the bounds on w and v. Widen them, or raise Q or R.")
    return e


def _solve(
    system: Plant, given: dict[str, Array], samples: int, start: Array, root: Array, draw: Callable[[int], Array]
) -> list[Array]:
    """`x`, `u`, `f` and the white `e` that drives the noise, about the operating point."""
    noise = np.hstack([system.Bw, system.Bv]) @ root
    terms = {"x": system.lagged.A, "f": {0: system.Bf}, "u": system.lagged.B, "e": {0: noise}}
    for solved, dynamics, tied in _attempts(system.E, terms, given):
        rows = samples + dynamics.lead
        signals = {name: held(given.get(name), rows, _width(terms[name])) for name in ("f", "u") if name not in solved}
        signals["e"] = draw(rows)
        drive: Any = sum(convolve(terms[name], signal) for name, signal in signals.items() if signal.size)
        values = dynamics.solve(start, np.broadcast_to(drive, (rows, len(noise))))
        if values is not None:
            *parts, change = np.hsplit(values, np.cumsum([_width(terms[name]) for name in solved]))
            if change.size:
                signals["e"][:samples] += change @ tied.T
            signals.update(zip(solved, parts, strict=True))
            return [signals[name][:samples] for name in ("x", "u", "f", "e")]
    names = " or ".join(name for name, signal in given.items() if signal.size)
    raise InputError(
        "The plant has more equations than its states can satisfy, so it ties its start and its inputs together, "
        "and the ones given do not fit. "
        + (f"Leave out {names} and give steps, so that it is solved for." if names else "Leave out x0.")
    )


def _attempts(
    E: Array, terms: dict[str, Lagged], given: dict[str, Array]
) -> Iterator[tuple[list[str], Dynamics, Array]]:
    """Ever more to solve for: the states, then `f` and `u` unless given, and last the `tied` part of the noise."""

    def dynamics_of(parts: list[Lagged]) -> Dynamics:
        A = joined(parts, axis=1)
        return Dynamics(np.pad(E, ((0, 0), (0, _width(A) - E.shape[1]))), A, np.linalg.norm(noise, axis=1))

    names = ["x", *(name for name in ("f", "u") if _width(terms[name]) and name not in given)]
    noise = terms["e"][0]
    for count in range(1, len(names) + 1):
        parts = [terms[name] for name in names[:count]]
        dynamics = dynamics_of(parts)
        yield names[:count], dynamics, noise.T[:, :0]
    if (tied := dynamics.tied(noise)).size:
        yield names, dynamics_of([*parts, {0: swept(noise @ tied, np.abs(noise) @ np.abs(tied))}]), tied


def _width(terms: Lagged) -> int:
    return terms[0].shape[1]


def held(signal: Array | None, rows: int, width: int) -> Array:
    """`signal` with its last row held, since a plant of higher index reads ahead; zero if there is none."""
    if signal is None or not signal.size:
        return np.zeros((rows, width))
    return np.pad(signal, ((0, rows - len(signal)), (0, 0)), mode="edge")
