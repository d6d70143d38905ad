"""The proof that comes with a designed gain."""

from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from ...arrays import Array
from ...linalg.products import closed_loop
from ...lmi.damping import is_damped
from ...lmi.proof import norm_margin, proved
from ...lmi.regions import Disc, HalfPlane, Region, damped_decay
from ...lmi.rounding import Basis, Lyapunov, Rounded
from .agreement import follows_from_plant, runs_its_gain
from .entries import read_array
from .error import error_model, pole_model
from .poles import eigenvalues

_OTHER_MACHINE = 0.5  # the share of the margin that must be found again, wherever the check is repeated


@dataclass(eq=False)
class Certificate:
    """What a design promises, with the Lyapunov matrices that prove it.

    Attributes:
        decay: The error shrinks at least by this factor a sample. None in continuous time, where there is a `rate`.
        bound: A limit on the error's norm; None if the design had no noise.
        margin: From 0 to 1, how far the tightest inequality is from failing, after allowing for rounding.

    Examples:
        >>> from lmiobs import System, design_observer
        >>> certificate = design_observer(System([[1.2]]), decay=0.5).certificate
        >>> certificate.decay, certificate.verify()
        (0.5, True)
    """

    # Each kind of certificate, by the name that a file gives it.
    _kinds: ClassVar[dict[str, type["Certificate"]]] = {}
    _kind: ClassVar[str]

    _observer: Any = field(repr=False)
    decay: float | None
    bound: float | None
    margin: float

    def __init_subclass__(cls) -> None:
        cls._kinds[cls._kind] = cls

    def verify(self) -> bool:
        """Check every promise afresh, in NumPy alone, against the observer's plant and the gain that it runs."""
        try:
            with np.errstate(all="ignore"):
                return bool(self._runs_its_gain() and 0 < _OTHER_MACHINE * self.margin <= self._margin())
        except (ValueError, TypeError, KeyError, IndexError):  # matrices that are singular, or do not fit together
            return False

    def seal(self) -> bool:
        """For a design: find the margin and, if it is positive, become the observer's certificate."""
        self.margin = float(self._margin())
        if self.margin > 0:
            self._observer.certificate = self
        return self.margin > 0

    def sharpened(self) -> Array | None:
        """The error matrix in better coordinates, if its eigenvalues as computed in its own would belie the proof."""
        return None

    def _runs_its_gain(self) -> bool:
        return runs_its_gain(self._observer.form, np.asarray(self._observer.gain), self._observer.realisation.update)

    def _margin(self) -> float:
        """The margin that the matrices really have for the observer and its plant; not positive if a promise fails."""
        raise NotImplementedError

    def _entries(self) -> dict[str, Any]:
        """The record of what a kind adds."""
        raise NotImplementedError

    @classmethod
    def _arguments(cls, observer: Any, record: dict[str, Any]) -> dict[str, Any]:
        """The inverse of `_entries`, as the constructor's further arguments."""
        raise NotImplementedError

    def record(self) -> dict[str, Any]:
        stated = {"kind": self._kind, "decay": self.decay, "margin": self.margin, "bound": self.bound} | self._entries()
        return {name: value for name, value in stated.items() if value is not None}

    @classmethod
    def read(cls, observer: Any, record: dict[str, Any]) -> "Certificate":
        kind = cls._kinds[str(record["kind"])]
        decay = float(read_array(record["decay"])) if observer.system.dt else None
        bound = float(read_array(record["bound"])) if "bound" in record else None
        return kind(observer, decay, bound, float(read_array(record["margin"])), **kind._arguments(observer, record))


@dataclass(eq=False)
class ObserverCertificate(Certificate):
    """The certificate of `design_observer`. `P`, `Q` and `basis` prove the decay by Ma and Cheng's Theorem 1
    or, in continuous time, that every pole is to the left of `-rate`.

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
    rate: float | None = None

    @property
    def lags(self) -> list[int]:
        """The lag that each `Q[i]` belongs to."""
        return pole_model(self._observer.form).lags.tolist()

    def sharpened(self) -> Array | None:
        F = self._observer.error_matrices()
        if len(self.lags) == 1 and not self._region().contains(eigenvalues(F[0]), 0).all():
            with suppress(np.linalg.LinAlgError):  # a damaged basis
                return Basis(self.basis).similar(Rounded(F[0])).value
        return None

    def _region(self) -> Region:
        stated: Any = self.rate if (continuous := self._observer.form.continuous) else self.decay
        first = HalfPlane(stated) if continuous else Disc(0.0, stated)
        return Region(first, tuple(Disc(*disc[:2]) for disc in self.discs), self.damping)

    def _margin(self) -> float:
        form, K, region = self._observer.form, self._observer.gain, self._region()
        stated = region.first[-1]
        valid = (stated >= 0 if form.continuous else 0 < stated <= 1) and all(disc[1] > 0 for disc in self.discs)
        if not (valid and follows_from_plant(self._observer.system, form) and self._is_damped()):
            return -np.inf
        proofs = [Lyapunov(self.P, self.Q, self.basis), *(disc[2] for disc in self.discs)]
        parts = zip(region.parts, proofs, strict=True)
        margins = [proved(part.condition, pole_model(form), K, proof) for part, proof in parts]
        if self.bound is not None or self.objective is not None:
            if self.bound is None or self.objective not in ("h2", "hinf") or not self.norm or self.noise_root is None:
                return -np.inf
            margins.append(norm_margin(self.objective, self.bound, error_model(form, self.noise_root), K, self.norm))
        return min(margins)

    def _is_damped(self) -> bool:
        """With delays the decay must imply the damping. Without, the poles themselves are enclosed."""
        if self.damping == 0 or (self.decay is not None and self.decay <= damped_decay(self.damping)):
            return True
        if len((model := pole_model(self._observer.form)).lags) > 1:
            return False
        F = closed_loop(model.A, self._observer.gain, model.C)
        return any(is_damped(F, U, self.damping, model.continuous) for U in (self.basis, np.eye(len(self.basis))))

    def _entries(self) -> dict[str, Any]:
        entries = {"lags": np.array(self.lags, dtype=float), "P": self.P, "Q": self.Q, "basis": self.basis}
        record: dict[str, Any] = entries | {"damping": self.damping, "rate": self.rate}
        for i, (centre, radius, proof) in enumerate(self.discs):
            record[f"disc{i + 1}"] = {"centre": centre, "radius": radius} | proof._asdict()
        if self.norm is not None:
            record["norm"] = {"objective": self.objective, "noise_root": self.noise_root} | self.norm._asdict()
        return record

    @classmethod
    def _arguments(cls, observer: Any, record: dict[str, Any]) -> dict[str, Any]:
        form = observer.form
        lags = len(pole_model(form).lags)

        def proof(entry: dict[str, Any], n: int = form.order) -> Lyapunov:
            return Lyapunov(
                read_array(entry["P"], n, n), read_array(entry["Q"], lags, n, n), read_array(entry["basis"], n, n)
            )

        arguments: dict[str, Any] = proof(record)._asdict() | {
            "damping": float(read_array(record["damping"])),
            "discs": [],
            "rate": float(read_array(record["rate"])) if form.continuous else None,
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
