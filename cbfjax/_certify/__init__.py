"""What a filter guarantees, and the choice of γ and ε that makes it so."""

from .certificate import Certificate
from .certification import certify
from .designer import design

__all__ = ["Certificate", "certify", "design"]
