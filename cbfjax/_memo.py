"""Results that a command takes from an earlier one, without tracing anything again.

JAX's own cache is keyed by the traced program, and to trace takes most of a short command's time.
This one is keyed by the arguments, this package's source, and the machine. That is sound only if
no other code takes part, so nothing is kept that refers to a user's function or class.
"""

import contextlib
import contextvars
import functools
import hashlib
import io
import os
import pickle
import platform
import sys
import types
import warnings
from collections.abc import Callable, Iterator
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax

from ._cache import private_folder, read_sealed, write_sealed

Result = TypeVar("Result")
Arguments = ParamSpec("Arguments")

_LIBRARIES = "diffrax", "equinox", "jax", "jaxlib", "numpy", "qpax", "scipy", "shapely"
_MODULES = {"builtins", "cbfjax", "copyreg", "functools", *_LIBRARIES}
_SETTINGS = "CBFJAX_", "JAX_", "XLA_"
_UNPICKLABLE = pickle.PicklingError, AttributeError, TypeError, RecursionError
_FOLDER: contextvars.ContextVar[Path | None] = contextvars.ContextVar("folder", default=None)


@contextlib.contextmanager
def remembering() -> Iterator[None]:
    """Only the command line enters it: a program could have patched what the key takes as fixed."""
    is_on = jax.config.values["jax_enable_compilation_cache"]
    token = _FOLDER.set(private_folder("results") if is_on else None)
    try:
        yield
    finally:
        _FOLDER.reset(token)


class Entry(NamedTuple):
    path: Path

    def read(self) -> Any:
        """None if it has not been written."""
        data = read_sealed(self.path)
        return None if data is None else pickle.loads(data)

    def write(self, value: object) -> None:
        """A failure costs only the time to compute it again."""
        with contextlib.suppress(OSError, *_UNPICKLABLE):
            _ValuePickler(data := io.BytesIO()).dump(value)
            write_sealed(self.path, data.getvalue())


def entry_for(*key: object) -> Entry | None:
    """None outside `remembering`, or if the key refers to code whose changes cannot be seen."""
    if (folder := _FOLDER.get()) is None:
        return None
    settings = sorted(pair for pair in os.environ.items() if pair[0].startswith(_SETTINGS))
    devices = jax.device_count(), jax.devices()[0].device_kind
    pickler = _KeyPickler(data := io.BytesIO())
    pickler.fast = True  # Equal values give equal bytes, whether or not they are one object.
    try:
        pickler.dump((_installation(), settings, devices, jax.enable_x64.value, key))
    except (OSError, ValueError, *_UNPICKLABLE):
        return None
    return Entry(folder / hashlib.sha256(data.getvalue()).hexdigest()[:40])


def remembered(
    function: Callable[Arguments, Result], *args: Arguments.args, **options: Arguments.kwargs
) -> Result:
    """`function(*args, **options)`. A call that warns is not kept, so that it warns every time."""
    if (entry := entry_for(function, args, options)) is None:
        return function(*args, **options)
    if (result := entry.read()) is not None:
        return result
    try:
        with warnings.catch_warnings(record=True) as caught:
            result = function(*args, **options)
    finally:
        for one in caught:
            warnings.showwarning(one.message, one.category, one.filename, one.lineno)
    if not caught:
        entry.write(result)
    return result


class _ValuePickler(pickle.Pickler):
    def reducer_override(self, value: object) -> tuple:
        """A module survives pickling, but its tree structure loads broken."""
        if isinstance(value, jax.tree_util.PyTreeDef):
            return jax.tree.structure, (value.unflatten([0] * value.num_leaves),)
        return NotImplemented


class _KeyPickler(pickle.Pickler):
    def reducer_override(self, value: object) -> tuple:
        if isinstance(value, Path):  # a mesh, which is read only when it is needed
            content = value.read_bytes() if value.is_file() else b""
            return tuple, ((str(value), hashlib.sha256(content).digest()),)
        named = value if isinstance(value, type | types.FunctionType) else type(value)
        is_compiled = isinstance(value, types.BuiltinFunctionType)
        module = value.__module__ if is_compiled else named.__module__
        if (module or "builtins").partition(".")[0] not in _MODULES:
            raise pickle.PicklingError(f"{module} may change unseen")
        return NotImplemented


@functools.cache
def _installation() -> tuple:
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        source.update(path.read_bytes())
    versions = [metadata.version(name) for name in _LIBRARIES]
    return source.digest(), versions, sys.version, platform.node(), _processor()


def _processor() -> str:
    """A home folder can be shared, and a virtual machine moved, among unlike processors."""
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open(encoding="ascii") as lines:
        return next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return platform.processor()
