"""Chooses which of a plant's outputs to measure, and says how good that choice is."""

from collections.abc import Collection
from typing import Any

from ...errors import InputError, NotEstimableError
from ...model.checks import as_choice, as_count, as_instance
from ...model.noise import Noise
from ...model.plants import AnyPlant
from ...model.system import as_discrete
from ..observer.request import _as_estimate as as_estimate
from ..progress import showing_progress
from .candidates import Candidates
from .relaxation import relax
from .result import Placement
from .search import best_choice

__all__ = ["Placement", "place_sensors"]


def place_sensors(
    plant: AnyPlant, noise: Noise, count: int, *, estimate: Any = None, keep: Collection[str] = ()
) -> Placement:
    """The `count` outputs with which the steady Kalman filter has the least RMS error.

    If there are few ways to choose, all are compared. Otherwise sensors are added one by one, and then exchanged
    while that helps. A lower bound says how much better any other choice could be.

    Args:
        plant: A discrete linear plant, with an output for each sensor that could be fitted.
        noise: The covariance of `w`, and of `v` for all of those outputs.
        count: How many to choose, with those in `keep`.
        estimate: What counts: names of states, or a matrix `L` for the error in `L x`. By default all states, in their
            own units. Only this has to be estimable.
        keep: The names of outputs that must be chosen.

    Returns:
        A `Placement`, with `.outputs`, `.rms`, `.lower_bound`, and the `.system` and `.noise` for those outputs alone.

    Raises:
        NotEstimableError: No estimator exists even with all of the outputs, or with any `count` of them that was tried.
        InfeasibleError: No noise reaches a mode on the unit circle, so there is no steady filter.
        InputError: An argument does not fit the plant.

    Examples:
        >>> import lmiobs
        >>> plant = lmiobs.System([[0.9, 0.1], [0, 0.5]], outputs=["tank", "pipe"])
        >>> lmiobs.place_sensors(plant, lmiobs.Noise(1, 0.1), 1).outputs
        ('tank',)
    """
    system, noise = as_discrete(plant), as_instance(noise, "noise", Noise)
    names = [keep] if isinstance(keep, str) else keep
    if not isinstance(names, Collection):
        raise InputError(f"keep is a list of the names of outputs; got {keep!r:.60}.")
    kept = frozenset(system.outputs.index(as_choice(name, "An output in keep", system.outputs)) for name in names)
    count = as_count(count, "count", 1)
    if count > len(system.outputs):
        raise InputError(f"count is {count}, but the plant has {len(system.outputs)} outputs. Add a row to C for each.")
    if count < len(kept):
        raise InputError(f"count is {count}, but keep names {len(kept)} outputs. The count includes those.")

    with showing_progress("Placing sensors"):
        candidates = Candidates(system, noise, as_estimate(system, estimate), kept, count)
        bound, shares = relax(candidates, kept, count)
        chosen = best_choice(candidates, kept, count, shares)
    if candidates.variance(chosen) == float("inf"):
        raise NotEstimableError(
            f"All of the outputs together give an estimator, but no choice of {count} that was tried does. "
            "Raise count, or name in estimate only the states that you need."
        )
    return Placement(candidates, chosen, kept, bound)
