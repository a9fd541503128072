"""The choice of brake, γ and ε that makes a filter's claims hold."""

from .designer import design

__all__ = ["design"]
