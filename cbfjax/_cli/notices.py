"""Warnings as a person at a terminal needs them."""

import contextlib
import glob
import re
import sys
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_UNREADABLE = "Error reading persistent compilation cache entry for '(.*?)'"


@contextlib.contextmanager
def plain_warnings() -> Iterator[None]:
    """Within it a warning is one line, and one about JAX's cache is acted on instead."""
    show, format_before = warnings.showwarning, warnings.formatwarning

    def shown(message: Warning | str, *args: Any, **options: Any) -> None:
        if not ((entry := re.match(_UNREADABLE, str(message))) and _remove_damaged(entry[1])):
            show(message, *args, **options)

    with warnings.catch_warnings():
        warnings.showwarning, warnings.formatwarning = shown, _line
        try:
            yield
        finally:
            warnings.formatwarning = format_before


def _line(message: Warning | str, *_args: object, **_options: object) -> str:
    return f"cbfjax: warning: {' '.join(str(message).split())}\n"


def _remove_damaged(program: str) -> bool:
    """JAX never writes over an entry, so one that a killed process cut short would stay."""
    folder, removed = sys.modules["jax"].config.jax_compilation_cache_dir, False
    for path in Path(folder).glob(f"{glob.escape(program)}-*-cache"):
        with contextlib.suppress(OSError):
            try:
                zlib.decompress(path.read_bytes())
            except zlib.error:  # Where JAX compresses otherwise, sound namesakes are compiled anew.
                path.unlink()
                removed = True
    return removed
