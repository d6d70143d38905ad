"""What can be claimed of an observer. Each claim is one file, with its unknowns, inequalities, bound and record."""

from .claim import Claim
from .decay import Decay
from .guaranteed import GuaranteedCost
from .h2 import H2
from .hinf import Hinf
from .norm import Norm
from .peak import Peak
from .region import PoleRegion

NORMS: dict[str, type[Norm]] = {norm.name: norm for norm in (H2, Hinf, Peak)}  # by their names as objectives
DEFAULT_NORM = H2.name  # if there is noise and no objective
CLAIMS: tuple[type[Claim], ...] = (Decay, PoleRegion, GuaranteedCost, *NORMS.values())  # all that a file can hold
