"""A filter as C files: `functions` → `header`, and `vectors` → `checker`."""

from .export import export_c

__all__ = ["export_c"]
