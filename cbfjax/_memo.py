"""Results that a process takes from an earlier one, without tracing anything again.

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

from ._cache import drop_oldest, private_folder, read_sealed, write_sealed

Result = TypeVar("Result")
Arguments = ParamSpec("Arguments")

_LIBRARIES = "diffrax", "equinox", "jax", "jaxlib", "numpy", "qpax", "scipy", "shapely"
_MODULES = {"builtins", "cbfjax", "copyreg", "functools", *_LIBRARIES}
_SETTINGS = "CBFJAX_", "JAX_", "XLA_"
_OPTIONS = (  # those of JAX's that change a result
    *("jax_enable_x64", "jax_default_matmul_precision", "jax_default_prng_impl"),
    "jax_threefry_partitionable",
)
_MOST_FILES, _MOST_BYTES = 2000, 2**30
_UNPICKLABLE = pickle.PicklingError, AttributeError, TypeError, RecursionError
_FOLDER: contextvars.ContextVar[Path | None] = contextvars.ContextVar("folder", default=None)


@contextlib.contextmanager
def remembering() -> Iterator[None]:
    """Within it, the programs of runs are kept too, which delays a first run a little."""
    token = _FOLDER.set(_results_folder())
    try:
        yield
    finally:
        _FOLDER.reset(token)


def _results_folder() -> Path | None:
    return private_folder("results") if jax.config.values["jax_enable_compilation_cache"] else None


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
            drop_oldest(self.path.parent, _MOST_FILES, _MOST_BYTES)


def entry_for(*key: object) -> Entry | None:
    """None outside `remembering`, or if the key refers to code whose changes cannot be seen."""
    return _entry_in(_FOLDER.get(), key)


def _entry_in(folder: Path | None, key: object) -> Entry | None:
    if folder is None:
        return None
    settings = sorted(pair for pair in os.environ.items() if pair[0].startswith(_SETTINGS))
    settings += [(name, repr(jax.config.values.get(name))) for name in _OPTIONS]
    devices = jax.device_count(), jax.devices()[0].device_kind
    pickler = _KeyPickler(data := io.BytesIO())
    pickler.fast = True  # Equal values give equal bytes, whether or not they are one object.
    try:
        pickler.dump((_installation(), settings, devices, key))
    except (OSError, ValueError, *_UNPICKLABLE):
        return None
    return Entry(folder / hashlib.sha256(data.getvalue()).hexdigest()[:40])


def remembered(
    function: Callable[Arguments, Result], *args: Arguments.args, **options: Arguments.kwargs
) -> Result:
    """`function(*args, **options)`, for a function of this package."""
    return remembered_as((function, args, options), lambda: function(*args, **options))


def remembered_as(key: object, compute: Callable[[], Result]) -> Result:
    """`compute()`, which `key` must decide. One that warns is not kept, so it warns every time."""
    if (entry := _entry_in(_results_folder(), key)) is None:
        return compute()
    if (result := entry.read()) is not None:
        return result
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            result = compute()
    finally:
        for one in caught:
            warnings.warn_explicit(one.message, one.category, one.filename, one.lineno)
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
        if (module := module or "builtins").partition(".")[0] not in _MODULES:
            raise pickle.PicklingError(f"{module} may change unseen")
        # Cached properties come and go. Only our own classes keep all else in their `vars`.
        if named is not value and module.startswith("cbfjax.") and (cached := _cached_in(named)):
            return tuple, ((named, {k: v for k, v in vars(value).items() if k not in cached}),)
        return NotImplemented


@functools.cache
def _cached_in(kind: type) -> set[str]:
    members = (item for base in kind.__mro__ for item in vars(base).items())
    return {name for name, member in members if isinstance(member, functools.cached_property)}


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
