"""What a filter guarantees."""

from .certificate import Certificate
from .certification import certify

__all__ = ["Certificate", "certify"]
