"""What every claim offers, and what it may ask of the observer that it is about."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Protocol, Self

from ...arrays import Array
from ...model.system import Lagged, System
from ..candidate import Gain, Lyapunov
from ..unknowns import Unknowns
from ..verifier import ClosedLoop


class Gains(Protocol):
    """An explicit form with its gains."""

    def closed(self, noise_root: Array | None = None) -> ClosedLoop:
        """The loop from the noise `(w, v) = noise_root n` to the error that counts; by default, without either."""


class Subject(Gains, Protocol):
    """An observer, as its certificate sees it."""

    system: System
    order: int
    lag: int
    gaps: int

    @property
    def spectral_radius(self) -> float:
        """The largest modulus among the poles of the error."""

    @property
    def update(self) -> Lagged:
        """The matrices that run, from `(z, u, y)` to the next `z` and the estimates."""

    def runs_its_gain(self) -> bool:
        """Whether those are the ones that the form and the gains give."""

    def follows_from_plant(self) -> bool:
        """Whether the form's equations follow from the plant's."""


class Claim(ABC):
    """A statement about an observer, with the matrices that prove it."""

    rests_on_form: ClassVar[bool] = True  # whether it takes the explicit form for the plant

    @property
    @abstractmethod
    def shown(self) -> dict[str, str]:
        """The attributes that it gives a certificate, and where in the claim each one is."""

    @abstractmethod
    def margin(self, subject: Subject) -> float:
        """How far its tightest inequality is from failing, less all rounding errors. Positive is a proof."""

    @abstractmethod
    def record(self) -> dict[str, Any]:
        """Its entries in the certificate of a saved file."""

    @classmethod
    @abstractmethod
    def read(cls, record: dict[str, Any], subject: Subject) -> Self | None:
        """The inverse of `record`; None if the certificate makes no such claim."""


class GainClaim(Claim):
    """A claim that `design_observer` can be asked for. Until it is `proved`, it has no matrices."""

    proof: Lyapunov | None

    @abstractmethod
    def pose(self, unknowns: Unknowns) -> None:
        """Add its own unknowns, its inequalities and any cost to the LMI."""

    @abstractmethod
    def proved(self, gains: Gains, gain: Gain) -> Self:
        """The claim with matrices that should prove it of a proposed `gain`; `LinAlgError` if none are found."""

    @abstractmethod
    def with_proofs(self, change: Callable[[Lyapunov], Lyapunov]) -> Self:
        """The claim with each of its proofs changed."""
