"""Optional dependencies."""

import importlib
from types import ModuleType


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module}, from the {extra!r} extra. In a clone of cbfjax, run: "
            f'pip install ".[{extra}]"'
        ) from error
