"""A plant as the equations that an engineer writes down."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ...arrays import Array, Numbers, frozen
from ...errors import InputError, suggest
from ..checks import Immutable, as_number, as_vector
from ..discretization import judge_sampling
from ..noise import Noise
from ..simulation import Simulation
from ..system import System
from .angles import periodic_states
from .declarations import as_angles, as_constants, as_ranges, as_signal_names, ends_of
from .form import Sampling
from .functions import traced_text
from .linear import linear_system, sampled_system
from .reading import read_form
from .sample_map import SampleMap
from .simulation import simulate_equations
from .tangents import sampled_tangents, tangent_form, written_tangent
from .trial_points import trial_points


class Equations(Immutable):
    """A plant, linear or not, stated as equations. Its data are in physical units.

    Each line of the text is one equation, in any order, and `#` starts a comment:

    - `der(x) = ...` makes the plant continuous, and `next(x) = ...` discrete. Both may stand anywhere in an equation,
      linearly and with constant coefficients.
    - `name = ...` defines a new name. It is an output if it is listed as one.
    - Any other equation, such as `0 = ...`, is algebraic.

    They may hold `+ - * / **`, `pi`, the usual functions, `table(x, xs, ys)`, and `delay(name, lag)`, whose lag is in
    seconds with `der` and in samples with `next`. The text is parsed, and never evaluated.

    Args:
        text: The equations.
        states: The states' names.
        outputs: The outputs' names: each a definition, or a state that is read directly. Each has a noise `v` added.
        inputs: The known inputs.
        unknowns: The unknown inputs, which have no model at all.
        noises: The process noises `w`, in the order of `Q`. By default one is added to each `der` or `next`.
        constants: A number for each further name; or a list, for the points of a table.
        angles: The states and outputs that wrap at ±π.
        ranges: `{name: (low, high)}` for states and inputs; for an input also a `Parameter`. Beyond its range, a
            nonlinear term continues linearly.
        dt: The sample time of equations with `next`; 1 by default.

    Attributes:
        is_linear: Whether the equations are exactly a `System`. They then serve wherever one does.
        system: That `System`. For other equations it is a tangent, of use only for its names, sizes and `dt`.

    Raises:
        InputError: The text or a declaration has a mistake. The message gives the line and the remedy.

    Examples:
        >>> import lmiobs
        >>> tank = lmiobs.Equations(
        ...     "der(level) = pump - 0.3 * sqrt(level)", states=["level"], inputs=["pump"], outputs=["level"]
        ... )
        >>> tank.discretize(0.5).simulate([0, 0, 0], x0=1).x.ravel().round(6).tolist()
        [1.0, 0.855625, 0.7225]
    """

    def __init__(
        self,
        text: str,
        *,
        states: Sequence[str],
        outputs: Sequence[str],
        inputs: Sequence[str] = (),
        unknowns: Sequence[str] = (),
        noises: Sequence[str] = (),
        constants: Mapping[str, Numbers] | None = None,
        angles: Sequence[str] = (),
        ranges: Mapping[str, Any] | None = None,
        dt: float | None = None,
    ) -> None:
        if not isinstance(text, str):
            raise InputError(f"The equations must be one text, with an equation a line; got {type(text).__name__}.")
        names = as_signal_names(states=states, inputs=inputs, outputs=outputs, unknowns=unknowns, noises=noises)
        self.text = text
        self.states, self.inputs, self.outputs, self.unknowns, self.noises = names
        self.constants = as_constants(constants, names)
        self.angles, self.ranges = as_angles(angles, names), as_ranges(ranges, names)
        self.form = read_form(text, names, self.constants)
        self.dt = _as_sample_time(dt, self.form.is_continuous)
        self.sampling: Sampling | None = None  # how continuous equations have been discretised

    @classmethod
    def from_functions(
        cls,
        f: Callable[..., Any],
        h: Callable[..., Any],
        *,
        states: Sequence[str],
        outputs: Sequence[str],
        dt: float,
        inputs: Sequence[str] = (),
        unknowns: Sequence[str] = (),
        noises: Sequence[str] = (),
        angles: Sequence[str] = (),
        ranges: Mapping[str, Any] | None = None,
    ) -> "Equations":
        """The equations of two Python functions. Each is called once, and what it computes is written down as `text`.

        Args:
            f: `f(x, u)` gives the next state. It may use arithmetic and NumPy's functions. If there are `unknowns`, it
                gets those as a further vector, and then likewise any `noises`.
            h: `h(x, u)` gives the outputs. It also gets any `unknowns`.
            states: The names of the entries of `x`.
            outputs: The names of what `h` returns.
            dt: The sample time. With 0, the plant is continuous and `f` gives the derivative.
            inputs: The names of the entries of `u`.
            unknowns: As for `Equations`.
            noises: As for `Equations`.
            angles: As for `Equations`.
            ranges: As for `Equations`.

        Raises:
            InputError: A function branches on a value, or does something else that cannot be traced.
        """
        names = as_signal_names(states=states, inputs=inputs, outputs=outputs, unknowns=unknowns, noises=noises)
        text = traced_text(f, h, names, is_continuous=as_number(dt, "dt") == 0)
        return cls(text, **names._asdict(), angles=angles, ranges=ranges, dt=dt)

    def replace(self, **changes: Any) -> "Equations":
        """A copy with some of the constructor's arguments changed. If this plant is discretised, so is the copy.

        Args:
            **changes: Arguments of `Equations`. Constants that `constants` does not name keep their values.
        """
        arguments = self.arguments()
        for name in changes.keys() - arguments.keys():
            raise InputError(f"Equations have no argument {name!r}. {suggest(name, arguments)}")
        if isinstance(constants := changes.get("constants"), Mapping):
            for name in () if "text" in changes else constants.keys() - self.constants.keys():
                hint = suggest(name, self.constants) if self.constants else "They have none."
                raise InputError(f"The equations have no constant {name!r}. {hint}")
            changes["constants"] = {**self.constants, **constants}
        if self.sampling is None:
            return Equations(**(arguments | changes))
        dt = changes.pop("dt", self.dt)
        return Equations(**(arguments | changes)).sampled(self.sampling._replace(dt=dt))

    def discretize(self, dt: float, tolerance: float = 1e-6) -> "Equations":
        """This continuous plant sampled, with `u`, `f` and any named noises held between samples.

        Without named noises, `w` is then added once a sample, to each differential state. The integrator chooses its
        method and its steps by itself.

        Args:
            dt: The sample time in seconds.
            tolerance: As for `System.discretize`; it matters only for linear equations with delayed states.

        Raises:
            InputError: The plant is discrete, or is nonlinear with an index above 1.
        """
        return self.sampled(Sampling(dt, is_white=False, tolerance=tolerance))

    def sampled(self, sampling: Sampling) -> "Equations":
        """`discretize`, for any kind of noise."""
        if self.dt:
            raise InputError(f"The plant is already discrete, with dt={self.dt:g}. Continuous equations use der(x).")
        if (dt := as_number(sampling.dt, "dt")) <= 0:
            raise InputError(f"dt is {dt:g}; the sample time must be above zero.")
        copy = Equations.__new__(Equations)
        kept = ("text", "states", "inputs", "outputs", "unknowns", "noises", "constants", "angles", "ranges", "form")
        vars(copy).update({name: vars(self)[name] for name in kept}, dt=dt, sampling=sampling._replace(dt=dt))
        if not copy.is_linear:
            copy.require_sampleable()
            if {signal.name for signal in self.form.signals if signal.lag} & ({*self.states} - self.form.held_states):
                copy._judge_delayed_states()
        return copy

    def _judge_delayed_states(self) -> None:
        """They are interpolated, which is not exact. So the tangent is sampled in the same way, and compared.

        The tangent of the sampled equations would not do: it follows a state that moves during the step.
        """
        point = self.trial_points()[0]
        form = tangent_form(self.form, point)
        sample_map = SampleMap(form, {}, point, self.sampling, (*self.states, *self.inputs, *self.unknowns))
        judge_sampling(self.tangent, sampled_tangents(sample_map, [point])[0].system(form, self.dt))

    def linearize(self, x: Numbers = None, u: Numbers = None) -> System:
        """The tangent at a point, in the same kind of time.

        That point is the result's operating point. A `System` rests there, so any drift at the point is left out.

        Args:
            x: The state; by default the middle of the ranges, or zero. Delayed states have the same value.
            u: The known inputs, with the same default. Unknown inputs and noises are zero.

        Raises:
            InputError: An equation has no finite slope there.
        """
        if self.is_linear and x is None and u is None:
            return self.system
        x, u = self.as_point(x, "x", self.states), self.as_point(u, "u", self.inputs)
        point, when = dict(zip((*self.states, *self.inputs), (*x, *u), strict=True)), "At the point of linearisation"
        if self.sampling and not self.is_linear:
            tangent = sampled_tangents(self._sloped, [point], when)[0]
        else:
            tangent = written_tangent(self.form, point, when)
        operating_point = {"x": x, "u": u, "y": tangent.values[len(tangent.E) :]}
        if self.is_linear:
            operating_point["x"] = np.pad(x, (0, len(self.system.states) - len(x)))  # late unknown inputs add states
            return self.system.replace(operating_point=operating_point)
        return tangent.system(self.form, self.dt, operating_point)

    def simulate(
        self,
        u: Numbers = None,
        *,
        steps: int | None = None,
        x0: Numbers = None,
        f: Numbers = None,
        noise: Noise | None = None,
        seed: Any = None,
    ) -> Simulation:
        """A trajectory that satisfies the equations. Angles are reported within ±π.

        Args:
            u: The known inputs, a row per sample; by default the middle of their ranges, or zero.
            steps: The number of samples, if neither `u` nor `f` gives it.
            x0: The start, with the same default. Its algebraic states are only a first guess.
            f: The unknown inputs; zero by default.
            noise: The covariance of the Gaussian noise to draw; none by default.
            seed: A whole number or a NumPy generator.

        Raises:
            InputError: The plant is continuous, an equation has no finite value, or the step is too long.
        """
        return simulate_equations(self, u, steps=steps, x0=x0, f=f, noise=noise, seed=seed)

    def arguments(self) -> dict[str, Any]:
        """The keyword arguments that rebuild these equations, as they were before any `discretize`."""
        names = ("text", "states", "outputs", "inputs", "unknowns", "noises", "constants", "angles", "ranges")
        return {name: getattr(self, name) for name in names} | {"dt": 0.0 if self.form.is_continuous else self.dt}

    @property
    def is_linear(self) -> bool:
        """Whether the equations are exactly a `System`."""
        return self._linear is not None

    @cached_property
    def system(self) -> System:
        """The `System` of linear equations. For others, a tangent at an arbitrary point, with no operating point."""
        if self._linear is not None:
            return self._linear
        if self.sampling is None:
            return self.tangent
        return sampled_tangents(self._sloped, self.trial_points()[:1])[0].system(self.form, self.dt)

    @cached_property
    def tangent(self) -> System:
        """The tangent of the equations as they are written, before any `discretize`, at an arbitrary point."""
        return written_tangent(self.form, self.trial_points()[0]).system(self.form, self.arguments()["dt"])

    @cached_property
    def start(self) -> Array:
        """The state that stands where none is given: the middle of the ranges, or zero."""
        return self.as_point(None, "x0", self.states)

    @cached_property
    def periodic(self) -> list[str]:
        """The angles among the states that can lose whole turns without a change to the plant."""
        return periodic_states(self.form, self.angles, self.trial_points()) if self.angles else []

    def sample_map(self, slopes_in: tuple[str, ...], sampling: Sampling | None = None) -> SampleMap:
        """What one sample does, with slopes in the signals of those names. Continuous equations need a `sampling`."""
        sampling = sampling or self.sampling
        if (slopes_in, sampling) not in self._sample_maps:
            ranges = {name: ends for name, ends in self._ends.items() if name not in self.periodic}
            made = SampleMap(self.form, ranges, self.trial_points()[0], sampling, slopes_in)
            self._sample_maps[slopes_in, sampling] = made
        return self._sample_maps[slopes_in, sampling]

    @cached_property
    def _sample_maps(self) -> dict[tuple[tuple[str, ...], Sampling | None], SampleMap]:
        return {}

    def trial_points(self, near: Array | None = None) -> list[dict[str, float]]:
        """A few arbitrary points within the ranges, or else `near` that state."""
        if near is None or not near.any():
            return self._points_about_zero
        return trial_points(self.form, self._ends, near)

    @cached_property
    def _points_about_zero(self) -> list[dict[str, float]]:
        return trial_points(self.form, self._ends)

    @property
    def _ends(self) -> dict[str, tuple[float, float]]:
        return {name: ends_of(given) for name, given in self.ranges.items()}

    def require_sampleable(self) -> None:
        """Refuse continuous equations whose algebraic ones do not fix the algebraic states."""
        sample_map = self._sloped if self.dt else self.sample_map(self.states, Sampling(0.0, is_white=True))
        sample_map.require_index_one(self.trial_points())

    @cached_property
    def _linear(self) -> System | None:
        if self.angles or not self.form.is_affine:
            return None
        system = linear_system(self.form, 0.0 if self.form.is_continuous else self.dt)
        if system is None or self.sampling is None:
            return system
        return sampled_system(self.form, system, self.dt, self.sampling.tolerance)

    @property
    def _sloped(self) -> SampleMap:
        return self.sample_map((*self.states, *self.inputs, *self.unknowns, *self.form.names.noises))

    def covariance(self, noise: Noise) -> Array:
        """`[[Q, S], [S', R]]` at the sizes of this plant. Where `w` is white within a step, `Q` is its density."""
        is_white = self.sampling is None or self.sampling.is_white  # or the plant is as it was written
        return noise.covariance(self.tangent if is_white and not self.is_linear else self.system)

    def as_point(self, given: Numbers, what: str, names: Sequence[str]) -> Array:
        """A value for each of these names: as `given`, or else the middle of its range, or zero."""
        if given is not None:
            return as_vector(given, what, len(names))
        ends = [ends_of(self.ranges.get(name, (-np.inf, np.inf))) for name in names]
        return frozen(np.array([(a + b) / 2 if np.isfinite(b - a) else np.clip(0.0, a, b) for a, b in ends], float))

    def __reduce__(self) -> tuple[Any, ...]:
        return rebuilt, (self.arguments(), self.sampling)

    def __repr__(self) -> str:
        sizes = ", ".join(f"{len(getattr(self, name))} {name}" for name in ("states", "inputs", "outputs", "unknowns"))
        return f"<Equations: {sizes}, dt={self.dt:g}>"


def rebuilt(arguments: dict[str, Any], sampling: Sampling | None) -> Equations:
    """The equations with these `arguments`, sampled as they were."""
    equations = Equations(**arguments)
    return equations if sampling is None else equations.sampled(sampling)


def _as_sample_time(dt: Any, is_continuous: bool) -> float:
    if dt is None:
        return 0.0 if is_continuous else 1.0
    dt = as_number(dt, "dt")
    if is_continuous and dt:
        raise InputError(
            f"dt is {dt:g}, but equations with der are continuous. Leave dt out, and sample them with "
            f"discretize({dt:g}), or with discretize = {dt:g} in a design file."
        )
    if not is_continuous and dt <= 0:
        raise InputError(
            f"dt is {dt:g}, but equations with next need a sample time above zero. Use der for continuous time."
        )
    return dt
