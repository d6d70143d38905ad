"""What is said when equations get no gain: the term whose slopes are too wide, and how much could be certified."""

from collections import Counter
from collections.abc import Callable

import numpy as np

from ...errors import SolverError
from ...model.grid import Parameter
from ...model.nonlinear.equations import Equations
from ...structure.terms.slopes import FILTER
from ...structure.wording import listed
from .problem import work
from .task import Task

_HALVINGS = 5  # of the share of the ranges, which is then known to 3%
_QUICK = 3e5  # the work of a graph for which those five designs take seconds


def too_wide(task: Task, plant: Equations, has_gain: Callable[[Equations], bool]) -> SolverError:
    """The error for a task that no route has met. `has_gain` tries the same request on other equations."""
    sentences = [f"No gain for {task.region} passed verification. That does not show that there is none."]
    if task.poles.channels:
        sentences.append(_widest_term(task))
    if task.poles.channels and work(task.graph) <= _QUICK:
        sentences.append(_certifiable(plant, has_gain))
    remedies = ["narrow the ranges"]
    if task.speed_asked < 1:
        remedies.append('ask for less (objective="fastest" finds the least decay that can be certified)')
    if parameters := [name for name, given in plant.ranges.items() if isinstance(given, Parameter)]:
        remedies.append(f"give {listed(parameters)} more points")
    elif any(name in plant.ranges for name in plant.inputs):
        remedies.append("give an input's range as a Parameter, so that the gain follows it")
    if task.request.gaps:
        remedies.append("allow fewer gaps")
    return SolverError(
        " ".join([*filter(None, sentences), f"You could {', or '.join([*remedies, 'add a sensor'])}.", FILTER])
    )


def _widest_term(task: Task) -> str:
    """The term whose slopes, from their least to their largest, change the scaled plant most."""
    assert task.form.reduction is not None
    names, slopes = task.form.reduction.plant.names, task.graph.slopes
    ends = np.column_stack([slopes[..., 0].min(axis=0), slopes[..., 1].max(axis=0)])
    model = task.poles.with_matrices(**{name: M[0] for name, M in task.poles.matrices.items()})
    others = np.take_along_axis(ends, np.abs(ends).argmax(axis=1)[:, None], 1)[:, 0]  # so that none hides this one
    changes = []
    for i in range(len(ends)):
        low, high = (model.with_slopes(np.where(np.arange(len(ends)) == i, end, others)) for end in ends[i])
        changes.append(float(np.linalg.norm(np.vstack([high.A - low.A, high.C - low.C]))))
    totals: Counter[str] = Counter()
    for name, change in zip(names, changes, strict=True):
        totals[name] += change  # type: ignore[assignment]
    name = max(totals, key=totals.__getitem__)
    low, high = ends[max((i for i in range(len(names)) if names[i] == name), key=changes.__getitem__)]
    signs = ", and takes both signs" if low < 0 < high else ""
    return f"The term whose slopes are widest is {name}: one of them goes from {low:.3g} to {high:.3g}{signs}."


def _certifiable(plant: Equations, has_gain: Callable[[Equations], bool]) -> str:
    """How much of the ranges, about their middles, gets a gain."""
    closed = {name: ends for name, ends in plant.ranges.items() if isinstance(ends, tuple) and np.isfinite(ends).all()}
    if not closed:
        return ""

    def shrunk(share: float) -> dict[str, tuple[float, float]]:
        return {name: (a + (1 - share) * (b - a) / 2, b - (1 - share) * (b - a) / 2) for name, (a, b) in closed.items()}

    low, high = 0.0, 1.0
    for _ in range(_HALVINGS):
        share = (low + high) / 2
        low, high = (share, high) if has_gain(plant.replace(ranges=plant.ranges | shrunk(share))) else (low, share)
    if not low:
        return f"Not even the middle {high:.0%} of the ranges could be certified."
    within = listed([f"{name} from {a:.4g} to {b:.4g}" for name, (a, b) in shrunk(low).items()])
    return f"The middle {low:.0%} of the ranges can be certified: {within}."
