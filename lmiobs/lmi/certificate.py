"""The proof that comes with a designed gain: a list of claims."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any

import numpy as np

from ..structure.entries import read_number
from .claims import CLAIMS, Claim
from .claims.claim import Subject

_OTHER_MACHINE = 0.5  # the share of the margin that must be found again, wherever the check is repeated


class _Claimed:
    """An attribute that a certificate has from one of its claims; None if none of them gives it.

    Setting it changes that claim, so that `verify` is always about what the certificate says.
    """

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, certificate: "Certificate | None", owner: type | None = None) -> Any:
        if certificate is None:
            return self
        paths = ((claim, claim.shown[self._name]) for claim in certificate.claims if self._name in claim.shown)
        return next((attrgetter(path)(claim) for claim, path in paths), None)

    def __set__(self, certificate: "Certificate", value: Any) -> None:
        name, claims = self._name, certificate.claims
        if not any(name in claim.shown for claim in claims):
            raise AttributeError(f"The certificate claims no {name}. Design the observer again, and ask for one.")
        certificate.claims = tuple(
            _with(each, each.shown[name], value) if name in each.shown else each for each in claims
        )


@dataclass(eq=False, init=False, repr=False)
class Certificate:
    """What a design promises, with the Lyapunov matrices that prove it.

    Attributes:
        decay: The error shrinks at least by this factor a sample. None in continuous time, where there is a `rate`.
        bound: A limit on the error's norm, which `objective` names; None if the design had none.
        error_bound: If the design had `bounds`: for each state, or row of `estimate`, what its error never exceeds.
        margin: From 0 to 1, how far the tightest inequality is from failing, after allowing for rounding.

    Examples:
        >>> from lmiobs import System, design_observer
        >>> certificate = design_observer(System([[1.2]]), decay=0.5).certificate
        >>> certificate.decay, certificate.verify()
        (0.5, True)
    """

    _observer: Subject
    claims: tuple[Claim, ...]
    margin: float

    decay, rate, discs, damping = (_Claimed() for _ in range(4))
    P, Q, basis, slack, multipliers = (_Claimed() for _ in range(5))
    objective, bound, noise_root, norm, error_bound = (_Claimed() for _ in range(5))
    R, X, uncertainty = (_Claimed() for _ in range(3))

    def __init__(self, _observer: Subject, claims: Sequence[Claim], margin: float = 0.0, **changes: Any) -> None:
        """`changes` are for `dataclasses.replace`."""
        self._observer, self.claims, self.margin = _observer, tuple(claims), margin
        for name, value in changes.items():
            getattr(type(self), name).__set__(self, value)

    @property
    def lags(self) -> list[int]:
        """The lags at which the error is read."""
        return self._observer.closed().graph.model.lags.tolist()

    @property
    def gaps(self) -> int:
        """The most samples in a row that may be missed."""
        return self._observer.gaps

    def verify(self) -> bool:
        """Check every promise afresh, in NumPy alone, against the observer's plant and the gain that it runs."""
        try:
            with np.errstate(all="ignore"):
                return bool(self._observer.runs_its_gain() and 0 < _OTHER_MACHINE * self.margin <= self._margin())
        except (ValueError, TypeError, KeyError, IndexError):  # matrices that are singular, or do not fit together
            return False

    @classmethod
    def of(cls, observer: Subject, claims: Sequence[Claim]) -> "Certificate | None":
        """For a design: the certificate of these claims, if they hold."""
        certificate = cls(observer, claims)
        certificate.margin = float(certificate._margin())
        return certificate if certificate.margin > 0 else None

    def _margin(self) -> float:
        if any(claim.rests_on_form for claim in self.claims) and not self._observer.follows_from_plant():
            return -np.inf
        return min(claim.margin(self._observer) for claim in self.claims)

    def record(self) -> dict[str, Any]:
        """Its entries in a saved file."""
        record = {"margin": self.margin, "lags": np.array(self.lags, dtype=float)}
        for claim in self.claims:
            record |= claim.record()
        return record

    @classmethod
    def read(cls, observer: Subject, record: dict[str, Any]) -> "Certificate":
        """The inverse of `record`."""
        claims = [claim for kind in CLAIMS if (claim := kind.read(record, observer)) is not None]
        certificate = cls(observer, claims, read_number(record["margin"]))
        if (certificate.decay, certificate.rate) == (None, None) or ("bound" in record) != (
            certificate.bound is not None
        ):
            raise ValueError("its certificate is of no kind that is known")
        return certificate

    def __repr__(self) -> str:
        numbers = {name: getattr(self, name) for name in ("decay", "rate", "objective", "bound", "margin")}
        return f"Certificate({', '.join(f'{name}={value!r}' for name, value in numbers.items() if value is not None)})"


def _with(owner: Any, path: str, value: Any) -> Any:
    """A copy of a frozen dataclass, with the attribute at a dotted `path` replaced."""
    name, _, rest = path.partition(".")
    return replace(owner, **{name: _with(getattr(owner, name), rest, value) if rest else value})
