"""The fixed-gain observer, and the certificate that proves its design."""

from ...lmi.certificate import Certificate
from .observer import Observer

__all__ = ["Certificate", "Observer"]
