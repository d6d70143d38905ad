"""Whether a plant has an estimator, with what lags, and why not."""

from functools import cached_property
from textwrap import fill, shorten
from typing import Any

import numpy as np

from ..arrays import Array, Mask, Numbers, frozen
from ..errors import InputError, NotEstimableError
from ..linalg.rank import TOLERANCE
from ..model.checks import as_instance, as_number
from ..model.family import Family
from ..model.noise import Noise
from ..model.nonlinear.equations import Equations
from ..model.plants import AnyPlant
from ..model.system import System, as_system
from .conditions import noise_reach, rank_assumptions, reaches_everything
from .frozen import frozen_plants
from .obstacles import examine, helpful_sensors
from .reduction import Reduction, reduce_plant
from .wording import listed, mode_text, modes_text, named

_CONDITIONS = {
    "assumption_1": "Ma and Cheng's Assumption 1 (one sample fixes the algebraic states)",
    "assumption_2": "Ma and Cheng's Assumption 2 (one sample fixes the unknown inputs too)",
    "full_rank": "[E; C] of full column rank (Darouach, Boulkroune)",
    "strong": "A unique strong Riccati solution (the plant is detectable)",
    "stabilizing": "A stabilising one (no mode on the {boundary} escapes the noise)",
}
_MOST_MODES = 8  # lines of them in a report


class Analysis:
    """What can be estimated of a plant. It prints as a short report.

    Attributes:
        estimable: Whether an estimator exists.
        lag: The least lag of `x`, or None where states are free. For a continuous plant it counts derivatives.
        f_lag: The same for `f`.
        fixed_modes: The modes that no gain moves, the slowest to die away first; in continuous time, in 1/s.
        reason: What cannot be estimated, and what would help; empty if everything can be.
        sensors: States whose measurement would help a plant that has no estimator.

    Examples:
        >>> import lmiobs
        >>> lmiobs.analyze(lmiobs.System(0.5)).lag
        0
    """

    def __init__(
        self, system: System, root: Array | None = None, tolerance: float = TOLERANCE, use_algebraic: bool = True
    ) -> None:
        self._system, self._root = system, root
        self._examined, self._obstacles, self._is_stacked = examine(system, tolerance)
        self.estimable = not self._obstacles.directions.size
        lags: Any = (None, None) if self._obstacles.free.size else self._examined.lags(use_algebraic)
        self.lag, self.f_lag = lags
        self.fixed_modes = frozen(self._obstacles.modes)

    @cached_property
    def reduction(self) -> Reduction:
        """The staircase of the plant with its delays stacked, from which designs start."""
        if self._is_stacked:
            return self._examined
        return reduce_plant(self._system, tolerance=self._examined.ranks.tolerance)

    def states_in(self, modes: Mask) -> str:
        """The names of the states that take part in those of the `fixed_modes` that the mask picks."""
        return self._named(self._obstacles.shapes[:, modes])

    @cached_property
    def reason(self) -> str:
        """What cannot be estimated, and what would help; empty if everything can be."""
        sentences = [self._free(), self._undetectable(), self._remedy(), self._alike()]
        return " ".join(filter(None, sentences if self.estimable else [*sentences, self._close()]))

    @property
    def sensors(self) -> tuple[str, ...]:
        """States whose measurement would help a plant that has no estimator."""
        return tuple(self._sensors[0])

    @cached_property
    def conditions(self) -> dict[str, bool | None]:
        """Which of the papers' conditions hold. `"stabilizing"` is None if no noise was given."""
        stabilizing = None if self._root is None else self.estimable and not self._unexcited.size
        return {**rank_assumptions(self._examined), "strong": self.estimable, "stabilizing": stabilizing}

    @property
    def close_decisions(self) -> dict[str, float]:
        """Each question that a singular value near the tolerance decided, with the nearest such value."""
        ranks = self._examined.ranks
        return dict(sorted(ranks.close, key=lambda decision: -abs(np.log(decision[1] / ranks.tolerance))))

    def __repr__(self) -> str:
        verdict = "No estimator exists."
        if self.estimable and self._system.dt == 0:
            f_lag = f", and {self.f_lag} for the unknown inputs" if self._examined.known.any() else ""
            verdict = f"An estimator exists. It takes {self.lag} derivatives of the equations for the states{f_lag}."
        elif self.estimable:
            f_lag = f", and {self.f_lag} for the unknown inputs" if self._examined.known.any() else ""
            verdict = f"An estimator exists. Its least lag is {self.lag} for the states{f_lag}."
        paragraphs = [" ".join(filter(None, [verdict, self.reason, self._close() if self.estimable else ""]))]
        if self._unexcited.size:
            paragraphs += [f"No noise reaches {modes_text(self._unexcited)}, so a filter's gain there fades to zero."]
        answers = {True: "yes", False: "no", None: "?"}
        boundary = "unit circle" if self._system.dt else "imaginary axis"
        conditions = [
            f"  {answers[holds]:<3}  {_CONDITIONS[name].format(boundary=boundary)}"
            + ("; give the noise to see" if holds is None else "")
            for name, holds in self.conditions.items()
        ]
        heading = "The papers' conditions (only detectability is needed here):"
        return "\n".join([*(fill(text, 100) for text in paragraphs), *self._mode_lines(), heading, *conditions])

    @cached_property
    def _sensors(self) -> tuple[list[str], bool]:
        return helpful_sensors(self._system, self._examined, self._obstacles)

    @cached_property
    def _unexcited(self) -> Array:
        if self._root is None or not self.estimable or reaches_everything(self._examined, self._root):
            return np.zeros(0)
        return noise_reach(self.reduction, self._root)[0]

    def _named(self, directions: Array) -> str:
        return named(self._system.states, directions[: len(self._system.states)])

    def _free(self) -> str:
        free, system = self._obstacles.free, self._system
        if not free.size:
            return ""
        unknowns = named(system.unknowns, free[len(system.states) :])
        return (
            f"The equations and outputs leave a motion of {self._named(free)} free"
            f"{unknowns and f', together with the unknown {unknowns}'}: no length of log determines it."
        )

    def _undetectable(self) -> str:
        _, modes, shapes, lasting = self._obstacles
        if not lasting.any():
            return ""
        unknowns = named(self._system.unknowns, shapes[len(self._system.states) :, lasting])
        return (
            f"The plant is not detectable: the outputs do not show {modes_text(modes[lasting])} of "
            f"{self._named(shapes[:, lasting])}{unknowns and f', masked by the unknown {unknowns}'}, "
            "and an error there never dies away."
        )

    def _remedy(self) -> str:
        sensors, enough = self._sensors
        if not sensors:
            return ""
        which = f"Sensors on {listed(sensors)}" if sensors[1:] else f"A sensor on {sensors[0]}"
        C, states = self._system.lagged.C[0], self._system.states
        read = {states[int(row.argmax())] for row in C != 0 if row.sum() == 1}
        if read.intersection(sensors):  # the plant has such a sensor, but an unknown input spoils it
            which = f"Further sensors on {listed(sensors)}" if sensors[1:] else f"A further sensor on {sensors[0]}"
            which += ", which no unknown input reaches,"
        return f"{which} would {'be enough' if enough else 'help'}."

    def _alike(self) -> str:
        names, reduction = np.array(self._system.unknowns), self._examined
        idle = ~reduction.joint.A[:, len(self._system.states) :].any(axis=0)
        groups = (names[~reduction.known & ~idle], "act alike"), (names[idle], "cannot affect the plant")
        return " ".join(
            f"The unknown input{'s' * (len(group) > 1)} {listed(list(group))} {fault}, and will be NaN."
            for group, fault in groups
            if len(group)
        )

    def _close(self) -> str:
        if not self.close_decisions:
            return ""
        decisions = listed([f"{what} ({value:.1e})" for what, value in self.close_decisions.items()])
        return (
            f"A rank decision was close to the tolerance of {self._examined.ranks.tolerance:g}: {decisions}. "
            "See what changes with analyze(..., tolerance=)."
        )

    def _mode_lines(self) -> list[str]:
        _, modes, shapes, _ = self._obstacles
        if not modes.size:
            return ["Fixed modes: none."]
        groups: dict[str, list[int]] = {}
        for i in np.flatnonzero(modes.imag >= 0).tolist():
            groups.setdefault(mode_text(modes[i]), []).append(i)
        lines = [
            f"  {text}{f' ({len(members)} times)' if members[1:] else ''}, in "
            + (self._named(shapes[:, members]) or "the delayed states")
            for text, members in list(groups.items())[:_MOST_MODES]
        ]
        more = [f"  and {len(groups) - _MOST_MODES} more"] if len(groups) > _MOST_MODES else []
        return ["Fixed modes, which no gain moves:", *lines, *more]


class FamilyAnalysis(Analysis):
    """The analysis of a family's worst plant, with its parameters and its curves' slopes held still.

    `members` maps each such plant's place to its own analysis. `lag` and `f_lag` are the longest of them all.
    """

    def __init__(self, family: Family, root: Array | None, tolerance: float) -> None:
        plants = dict(frozen_plants(family))
        self.members = {place: Analysis(plant, root, tolerance) for place, plant in plants.items()}
        ranks = {
            place: (not each.estimable, np.abs(each.fixed_modes).max(initial=0)) for place, each in self.members.items()
        }
        self._family, self._place = family, max(ranks, key=ranks.__getitem__)
        super().__init__(plants[self._place], root, tolerance)
        for name in ("lag", "f_lag"):
            lags = [getattr(each, name) for each in self.members.values()]
            setattr(self, name, None if None in lags else max(lags))

    @cached_property
    def reason(self) -> str:
        """What cannot be estimated, and where."""
        reason = self.members[self._place].reason
        return reason and f"At {self._place}: {reason}"

    def __repr__(self) -> str:
        count, failing = len(self.members), sum(not each.estimable for each in self.members.values())
        verdict = (
            f"No estimator exists for {failing} of the family's {count} frozen plants, so no observer can be certified."
            if failing
            else f"An estimator exists for each of the family's {count} frozen plants, with a lag up to {self.lag}. "
            "Whether one observer also withstands their changes is for its design to prove."
        )
        lines = [fill(f"{verdict} {self.reason}", 100)]
        if error := self._family.interpolation_error:
            lines += [f"At the middles of the grid's cells, the model is within {error:.2%} of its interpolation."]
        return "\n".join([*lines, *([f"At {self._place}:"] if self.fixed_modes.size else []), *self._mode_lines()])


def _tangent_anywhere(plant: Equations) -> System:
    """For a plant whose default point has no tangent, as at the foot of a square root."""
    point = plant.trial_points()[0]
    try:
        return plant.linearize([point[name] for name in plant.states], [point[name] for name in plant.inputs])
    except InputError:
        raise InputError(
            "The equations have no tangent at the default point, nor near it. Name a point at which the plant works, "
            "with x and u, or give its signals ranges."
        ) from None


class TangentAnalysis(Analysis):
    """The analysis of nonlinear equations' tangent at the point `x`, `u`."""

    def __init__(self, plant: Equations, noise: Noise | None, tolerance: float, x: Numbers, u: Numbers) -> None:
        try:
            tangent = plant.linearize(x, u)
        except InputError:
            if x is not None or u is not None:
                raise
            tangent = _tangent_anywhere(plant)
        self.x, self.u = tangent.operating_point["x"], tangent.operating_point["u"]
        is_white = plant.sampling is not None and plant.sampling.is_white  # what it gathers depends on the point
        super().__init__(as_plant(tangent), None if noise is None or is_white else noise.root(tangent), tolerance)

    def __repr__(self) -> str:
        values = zip((*self._system.states, *self._system.inputs), (*self.x, *self.u), strict=True)
        point = shorten(", ".join(f"{name}={value:g}" for name, value in values), 400)
        heading = (
            f"This is about the linearisation at {point}. "
            "Elsewhere the answer may differ, so the filters take the plant whatever it says."
        )
        return f"{fill(heading, 100)}\n{super().__repr__()}"


def analyze(
    system: AnyPlant, noise: Noise | None = None, *, tolerance: float = TOLERANCE, x: Numbers = None, u: Numbers = None
) -> Analysis:
    """Whether a plant has an estimator, with what lags and fixed modes; and if it has none, why.

    Args:
        system: The plant, discrete or continuous. A family is analysed at each member, and at the least and the
            greatest slope of each curve; `.members` then holds those analyses.
        noise: With it, the report also says whether the Riccati equation has a stabilising solution.
        tolerance: The plant is scaled so that its entries are near 1, and a smaller singular value counts as zero.
        x: The state at which nonlinear equations are linearised; by default the middle of the ranges, or zero.
        u: Their inputs there, with the same default.

    Returns:
        An `Analysis`, which prints as a short report.

    Raises:
        InputError: The noise does not fit the plant, or a continuous plant has delayed states.

    Examples:
        >>> import lmiobs
        >>> report = lmiobs.analyze(lmiobs.System([[1.2, 0], [0, 0.5]], C=[0, 1]))
        >>> report.estimable, report.sensors
        (False, ('x1',))
    """
    tolerance = as_number(tolerance, "tolerance")
    if not 1e-15 <= tolerance <= 0.01:
        raise InputError(f"tolerance is {tolerance:g}; give one from 1e-15 to 0.01. The default is {TOLERANCE:g}.")
    noise = None if noise is None else as_instance(noise, "noise", Noise)
    if isinstance(system, Equations) and not system.is_linear:
        return TangentAnalysis(system, noise, tolerance, x, u)
    plant = system.system if isinstance(system, Family) else as_plant(system)
    root = None if noise is None else noise.root(plant)
    return FamilyAnalysis(system, root, tolerance) if isinstance(system, Family) else Analysis(plant, root, tolerance)


def as_plant(system: Any) -> System:
    """A plant in either kind of time. A continuous one has no delayed states, since those have no finite form."""
    system = as_system(system)
    if system.dt == 0 and system.state_delay:
        raise InputError(
            "The continuous plant has a delay in A or C. Discretise it first, with system.discretize(dt), "
            "or with discretize = dt in a design file."
        )
    return system


def require_estimable(system: System, *, use_algebraic: bool = True) -> Analysis:
    """The analysis of a plant that has an estimator; raises `NotEstimableError` with the reason for any other."""
    analysis = Analysis(system, use_algebraic=use_algebraic)
    if not analysis.estimable:
        raise NotEstimableError(f"No estimator exists. {analysis.reason}", analysis.fixed_modes)
    return analysis
