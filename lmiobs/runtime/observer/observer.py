"""The fixed-gain observer."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from ...arrays import Array, Indices, Numbers, frozen
from ...errors import InputError, suggest, warn
from ...limits import MAX_STACKED, require_within
from ...linalg.lagged import depths, without_delays
from ...model.checks import as_number
from ...model.family import Family
from ...model.noise import as_start
from ...model.system import Lagged, System
from ...structure.explicit import ExplicitForm
from .certificate import Certificate
from .loop import ObserverLoop
from .poles import all_poles, spectral_radius
from .realisation import Realisation, in_user_units, realisation_of
from .record import read_record, write_record


class Observer(ObserverLoop):
    """A fixed-gain estimator, from `design_observer` or `steady_state`: `z[k+1] = advance - K innovation`.

    A missing output is replaced by the observer's own prediction of it, with `f` held, and the sample is flagged.
    A continuous observer does not run: take its `state_space()`.

    Attributes:
        gain: `K`. For an ordinary plant `z` is the state in the user's units, and the error matrix is `A - K C`;
            otherwise `K` acts on the plant's explicit form.
        order: The size of `z`.
        method: How it was designed.
        certificate: The proof of a design, or None.
        covariance: The steady covariance of the error in `x`, or None.

    Examples:
        >>> from lmiobs import System, design_observer
        >>> observer = design_observer(System([[1.0]]), decay=0.5)
        >>> observer.run([3.0] * 40).x[-1].round(6)
        array([3.])
    """

    def __init__(
        self,
        system: System,
        form: ExplicitForm,
        K: Array,
        x0: Numbers = None,
        *,
        method: str,
        covariance: Array | None = None,
    ) -> None:
        form, K = in_user_units(form, K)
        x0 = as_start(system, x0)
        realisation = realisation_of(system, form, K, x0 - system.operating_point["x"])
        self.install(system, form, K, x0, realisation, method, covariance)

    def install(
        self,
        system: System,
        form: ExplicitForm,
        K: Array,
        x0: Array,
        realisation: Realisation,
        method: str,
        covariance: Array | None,
    ) -> None:
        self.gain = frozen(np.array(K))
        self.order = form.order
        self.method = method
        self.covariance = None if covariance is None else frozen(np.array(covariance))
        self.certificate: Certificate | None = None
        self.form, self.x0, self.realisation = form, x0, realisation
        super().__init__(system, realisation, form.lag, form.f_lag, form.known)

    def adopt(self, family: Family) -> None:
        """For a design: become the observer of a family whose only member is this plant."""
        if family.curves or family.members[1:]:
            raise InputError("The observer of one plant cannot serve a family of several. Design it for the family.")
        form = self.form
        super().__init__(family, self.realisation._replace(gaps=0), form.lag, form.f_lag, form.known)

    def gain_at(self, /, **values: float) -> Array:
        """The gain at these values of the parameters. One plant has one gain.

        Args:
            **values: The value of each of a family's parameters.
        """
        member_weights(self.family or Family(System(0)), values)
        return self.gain

    @property
    def poles(self) -> Array:
        """The poles of the error; in continuous time, in 1/s."""
        return all_poles(self._sharp_errors())

    @cached_property
    def spectral_radius(self) -> float:
        """The largest modulus among the poles of the error, delays included."""
        return spectral_radius(self._sharp_errors())

    def _sharp_errors(self) -> Lagged:
        sharpened = self.certificate.sharpened() if self.certificate else None
        return self.error_matrices() if sharpened is None else {0: sharpened}

    def state_space(self) -> tuple[Array, Array, Array, Array]:
        """`(A, B, C, D)`, free of delays, from `[u; y]` to the `[x; f]` that `step` returns, about the operating point.

        The rows of an `f` that nothing determines are zero. A continuous observer leaves those rows out, and those
        of an `f` that would need a derivative.
        """
        require_within(
            self.delay_free_order(),
            MAX_STACKED,
            "The order of the observer without its delays",
            "Save it to a file, which holds the form with lags, or as C.",
        )
        A, B, C, D = without_delays(self.realisation.update, self.order)
        return A, B, C[self._outputs()], D[self._outputs()]

    def to_control(self) -> Any:
        """`state_space()` as a python-control system, with the plant's names for its signals."""
        try:
            import control
        except ImportError:
            raise ImportError("to_control needs python-control; install it with: pip install control") from None
        system, matrices = self.system, self.state_space()
        inputs = [*system.inputs, *system.outputs]
        outputs = [f"{(*system.states, *system.unknowns)[i]}_hat" for i in self._outputs()]
        inputs, outputs = ([name.replace(".", "_") for name in names] for names in (inputs, outputs))
        return control.ss(*matrices, system.dt, inputs=inputs, outputs=outputs)

    def plot_poles(self, ax: Any = None) -> Any:
        """Draw the poles of the error, with the decay or the rate and the discs that the certificate promises.

        Args:
            ax: Matplotlib axes to draw in.
        """
        from ..plots import plot_poles

        decay, rate, discs = (getattr(self.certificate, name, None) for name in ("decay", "rate", "discs"))
        return plot_poles(self.poles, decay, [disc[:2] for disc in discs or ()], ax, rate)

    def _outputs(self) -> Indices:
        """The entries of `(x, f)` that `state_space()` gives."""
        return np.flatnonzero(np.r_[np.ones(len(self.system.states)), self.form.known | bool(self.system.dt)])

    def error_matrices(self) -> Lagged:
        return {lag: rows[: self.order, : self.order] for lag, rows in self.realisation.update.items()}

    def delay_free_order(self) -> int:
        """The size of the `A` of `state_space()`, without building it."""
        return self.order + int(depths(self.realisation.update).sum())

    def z0(self) -> Array:
        """The initial state of `state_space()`."""
        start = self.realisation.start
        return np.concatenate([start[: self.order], np.repeat(start, depths(self.realisation.update))])

    def record(self) -> dict[str, Any]:
        """The design, as nested dicts of arrays, numbers and strings. It leaves out the plant and the online state."""
        return write_record(self)

    @classmethod
    def from_record(cls, system: Any, record: dict[str, Any]) -> "Observer":
        """The inverse of `_record`."""
        observer: Observer = read_record(cls.__new__(cls), getattr(system, "system", system), record)
        if isinstance(system, Family):
            observer.adopt(system)
        return observer

    def _first_row(self) -> dict[str, Array]:
        return {"x": self.x0}

    def __repr__(self) -> str:
        speed = "decay" if self.system.dt else "rate"
        proved = "" if self.certificate is None else f", {speed} {getattr(self.certificate, speed):.6g}"
        return f"<Observer: method {self.method!r}, order {self.order}, lag {self.lag}{proved}>"


def member_weights(family: Family, values: Mapping[str, float]) -> tuple[Indices, Array]:
    """The members about some values of the parameters, and their weights. A value off its grid is clamped."""
    for name in {*values} - {*family.parameters}:
        raise InputError(
            f"There is no parameter {name!r}. {suggest(name, family.parameters) * bool(family.parameters)}"
        )
    if absent := [name for name in family.parameters if name not in values]:
        raise InputError(f"Give a value for every parameter; {', '.join(absent)} is missing.")
    if not values:
        return np.zeros(1, np.int64), np.ones(1)
    members, weights, outside = family.weights([as_number(values[name], name) for name in family.parameters])
    if outside:
        warn("A parameter is off its grid, and counts as the nearest value that is on it.")
    return members, weights
