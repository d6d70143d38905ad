"""A few points with nothing special about them, at which the structure and the sizes of the equations are read.

At a point such as rest, slopes vanish that elsewhere do not. So the points lie within the ranges, or else some way off
a centre. Nothing says how far that should be: 0.5 is a small pressure in pascals, and a vast current in a diode. But
the equations show it. Too far out, their slopes are no longer anything like those at the centre.
"""

import numpy as np

from ...arrays import Array, Mask
from .form import Form
from .ranges import Ranges

_TRIALS = 4
# A slope that has grown or shrunk by such a factor is *wild*. A sum of terms can shrink far by chance.
_GROWN, _SHRUNK = 10, 1e-3
_STEP, _MOST_STEPS = 0.1, 12  # by which a signal is drawn in at a time; so its size may be as small as 1e-12


def trial_points(form: Form, ranges: Ranges, near: Array | None = None) -> list[dict[str, float]]:
    """A value for each name, at each point. The centre is the state `near`, and else zero."""
    rng, names = np.random.default_rng(0), form.names
    given = {} if near is None else dict(zip(names.states, near.tolist(), strict=True))
    centres: dict[str, Array] = {}
    offsets: dict[str, Array] = {}
    for name in (*names.states, *names.inputs, *names.unknowns):
        (low, high), shares = ranges.get(name, (-np.inf, np.inf)), rng.uniform(0.3, 0.7, _TRIALS)
        if np.isfinite(high - low):
            centres[name] = low + shares * (high - low)
        else:
            centre = min(max(given.get(name, 0.0), low), high)
            reach = 0.2 * abs(centre) or 1.0
            centres[name], offsets[name] = np.full(_TRIALS, centre), shares * (-reach if centre == high else reach)
    if offsets and not form.is_affine:
        offsets = _drawn_in(form, centres, offsets)
    columns = {name: centre + offsets.get(name, 0.0) for name, centre in centres.items()}
    return [{name: float(values[trial]) for name, values in columns.items()} for trial in range(_TRIALS)]


def _drawn_in(form: Form, centres: dict[str, Array], offsets: dict[str, Array]) -> dict[str, Array]:
    """The `offsets`, with those of the signals that a wild slope reads made smaller, until no slope is wild."""
    graph, rows = form.differentiated
    slopes = np.array(sorted({slope for row in rows for slope in row.values() if graph.value_of(slope) is None}), int)

    def slopes_at(moves: dict[str, Array]) -> Array:
        at = {each: centres.get(each.name, np.zeros(_TRIALS)) + moves.get(each.name, 0.0) for each in form.signals}
        with np.errstate(all="ignore"):
            values = graph.evaluate(slopes.tolist(), at)
        return np.abs(np.reshape(values, (len(slopes), _TRIALS)))

    at_centre = slopes_at({})

    def are_wild(moves: dict[str, Array]) -> Mask:
        sizes = slopes_at(moves)
        is_tame = (sizes / _GROWN <= at_centre) & (sizes >= _SHRUNK * at_centre)
        return np.asarray(~is_tame.all(axis=1))

    # A slope that is zero at the centre, or has no value there, is wild at any distance, and so tells nothing.
    tells = ~are_wild({name: offset * _STEP**_MOST_STEPS for name, offset in offsets.items()})
    for _ in range(_MOST_STEPS):
        read = {signal.name for signal in graph.variables(slopes[tells & are_wild(offsets)].tolist())}
        if not read:
            break
        offsets = {name: offset * _STEP if name in read else offset for name, offset in offsets.items()}
    return offsets
