"""The proof that comes with a designed gain."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from ...arrays import Array
from .agreement import follows_from_plant, runs_its_gain
from .error import error_model, padded, pole_model
from .lyapunov import Lyapunov, margin
from .plain import read_array
from .poles import damping_ratios, eigenvalues, spiral_rate

if TYPE_CHECKING:
    from .observer import Observer

_OTHER_MACHINE = 0.5  # the share of the margin that must be found again, wherever the check is repeated


@dataclass(eq=False)
class Certificate:
    """What a design promises, with the Lyapunov matrices that prove it.

    The error's spectral radius is below `decay`. `bound` limits its size, and is None if the design had no noise.
    `margin`, between 0 and 1, is how far the tightest inequality is from failing, after allowing for rounding.
    """

    # Each kind of certificate, by the name that a file gives it.
    _kinds: ClassVar[dict[str, type["Certificate"]]] = {}
    _kind: ClassVar[str]

    _observer: "Observer" = field(repr=False)
    decay: float
    bound: float | None
    margin: float

    def __init_subclass__(cls) -> None:
        cls._kinds[cls._kind] = cls

    def verify(self) -> bool:
        """Check every promise afresh, in NumPy alone, against the observer's plant and the gain that it runs."""
        try:
            with np.errstate(all="ignore"):
                return bool(runs_its_gain(self._observer) and 0 < _OTHER_MACHINE * self.margin <= self._margin())
        except (ValueError, TypeError, KeyError, IndexError):  # matrices that are singular, or do not fit together
            return False

    def _margin(self) -> float:
        """The margin that the matrices really have for the observer and its plant; not positive if a promise fails."""
        raise NotImplementedError

    def _entries(self) -> dict[str, Any]:
        """The record of what a kind adds."""
        raise NotImplementedError

    @classmethod
    def _arguments(cls, observer: "Observer", record: dict[str, Any]) -> dict[str, Any]:
        """The inverse of `_entries`, as the constructor's further arguments."""
        raise NotImplementedError

    def _record(self) -> dict[str, Any]:
        bound = {} if self.bound is None else {"bound": self.bound}
        return {"kind": self._kind, "decay": self.decay, "margin": self.margin} | bound | self._entries()

    @classmethod
    def _read(cls, observer: "Observer", record: dict[str, Any]) -> "Certificate":
        kind = cls._kinds[str(record["kind"])]
        decay, stated = (float(read_array(record[name])) for name in ("decay", "margin"))
        bound = float(read_array(record["bound"])) if "bound" in record else None
        return kind(observer, decay, bound, stated, **kind._arguments(observer, record))


@dataclass(eq=False)
class ObserverCertificate(Certificate):
    """The certificate of `design_observer`. `P`, `Q` and `basis` prove the decay by Ma and Cheng's Theorem 1.

    `discs` holds `(centre, radius, proof)` for each disc of the region, and `damping` the least damping ratio.
    `norm` proves the `bound` of the `objective`, for the noise `(w, v) = noise_root n` with `n` of unit variance.
    """

    _kind = "observer"

    P: Array = field(repr=False)
    Q: Array = field(repr=False)
    basis: Array = field(repr=False)
    discs: list[tuple[float, float, Lyapunov]] = field(default_factory=list, repr=False)
    damping: float = 0.0
    objective: str | None = None
    norm: Lyapunov | None = field(default=None, repr=False)
    noise_root: Array | None = field(default=None, repr=False)

    @property
    def lags(self) -> list[int]:
        """The lag that each `Q[i]` belongs to."""
        return pole_model(self._observer._form).lags.tolist()

    def _margin(self) -> float:
        form, K = self._observer._form, self._observer.gain
        if not (0 < self.decay <= 1 and follows_from_plant(self._observer.system, form) and self._is_damped()):
            return -np.inf
        discs, poles = [(0.0, self.decay, Lyapunov(self.P, self.Q, self.basis)), *self.discs], pole_model(form)
        margins = [margin(poles.in_disc(centre, radius), K, proof) for centre, radius, proof in discs]
        if self.bound is not None or self.objective is not None:
            if self.bound is None or self.objective not in ("h2", "hinf") or not self.norm or self.noise_root is None:
                return -np.inf
            model = error_model(form, self.noise_root)
            margins.append(margin(model, padded(K, model), self.norm, self.objective, self.bound))
        return min(margins) if all(radius > 0 for _, radius, _ in discs) else -np.inf

    def _is_damped(self) -> bool:
        """With delays the decay must imply the damping. Without, the poles themselves are checked."""
        model = pole_model(self._observer._form)
        if self.damping == 0 or self.decay <= np.exp(-np.pi * spiral_rate(self.damping)):
            return True
        if len(model.lags) > 1:
            return False
        return bool((damping_ratios(eigenvalues(model.A - self._observer.gain @ model.C)) >= self.damping).all())

    def _entries(self) -> dict[str, Any]:
        entries = {"lags": np.array(self.lags, dtype=float), "P": self.P, "Q": self.Q, "basis": self.basis}
        record: dict[str, Any] = entries | {"damping": self.damping}
        for i, (centre, radius, proof) in enumerate(self.discs):
            record[f"disc{i + 1}"] = {"centre": centre, "radius": radius} | proof._asdict()
        if self.norm is not None:
            record["norm"] = {"objective": self.objective, "noise_root": self.noise_root} | self.norm._asdict()
        return record

    @classmethod
    def _arguments(cls, observer: "Observer", record: dict[str, Any]) -> dict[str, Any]:
        form = observer._form
        lags = len(pole_model(form).lags)

        def proof(entry: dict[str, Any], n: int = form.order) -> Lyapunov:
            return Lyapunov(
                read_array(entry["P"], n, n), read_array(entry["Q"], lags, n, n), read_array(entry["basis"], n, n)
            )

        arguments: dict[str, Any] = proof(record)._asdict() | {
            "damping": float(read_array(record["damping"])),
            "discs": [],
        }
        while disc := record.get(f"disc{len(arguments['discs']) + 1}"):
            arguments["discs"].append(
                (float(read_array(disc["centre"])), float(read_array(disc["radius"])), proof(disc))
            )
        if norm := record.get("norm"):
            noises = form.advance.noise[0].shape[1]
            arguments["objective"] = str(norm["objective"])
            arguments["norm"] = proof(norm, form.order + form.lag * len(observer.system.states))
            arguments["noise_root"] = read_array(norm["noise_root"], noises, -1 if np.size(norm["noise_root"]) else 0)
        return arguments
