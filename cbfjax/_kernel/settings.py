"""Which ways to run a batch are open: by the environment, the machine and JAX's release."""

import contextlib
import importlib.util
import os
import warnings
from collections.abc import Iterator
from contextvars import ContextVar

import jax

from .._codegen import Unsupported, compiler

_TESTED_JAX = (0, 10), (0, 12)
_PLAIN: ContextVar[bool] = ContextVar("plain", default=False)
_NO_WARP = (
    "the 'cuda' extra is missing. In a clone of cbfjax, run: pip install \".[cuda]\"; "
    "or set CBFJAX_KERNEL=0 to do without"
)
_said: set[str] = set()


def why_no_native_call() -> str | None:
    """Why XLA is not asked for a native call, by the attribute that it does not document."""
    setting = os.environ.get("CBFJAX_NATIVE_LOOP")
    if setting == "0":
        return "CBFJAX_NATIVE_LOOP is 0"
    if setting is None and not _TESTED_JAX[0] <= jax.__version_info__[:2] <= _TESTED_JAX[1]:
        return (
            f"the native loop is untested with JAX {jax.__version__}; CBFJAX_NATIVE_LOOP=1 tries it"
        )
    return None


def why_no_loop() -> str | None:
    """Why no function at all gets the native loop, even on a CPU. C serves any release of JAX."""
    reason = why_no_native_call()
    if reason is None or os.environ.get("CBFJAX_NATIVE_LOOP") == "0":
        return reason
    try:
        compiler()
    except Unsupported as error:
        return f"{error}, and {reason}"
    return None


def is_forced() -> bool:
    setting = os.environ.get("CBFJAX_KERNEL", "")
    if setting not in ("", "0", "1"):
        raise ValueError(f"CBFJAX_KERNEL must be 0, 1 or unset, got {setting!r}.")
    return setting == "1"


def why_no_threads() -> str | None:
    """Why no function at all is one kernel, even on a GPU."""
    if os.environ.get("CBFJAX_KERNEL") == "0":
        return "CBFJAX_KERNEL is 0"
    return None if importlib.util.find_spec("warp") else _NO_WARP


def default_platform() -> str:
    """JAX calls both NVIDIA's and AMD's a "gpu"."""
    backend = jax.default_backend()
    is_cuda = backend == "gpu" and "cuda" in jax.local_devices()[0].client.platform_version
    return "cuda" if is_cuda else backend


def wants_threads() -> bool:
    """Whether to trace for them. Only lowering knows the platform, and asks `takes_threads`."""
    return takes_threads(default_platform())


def takes_threads(platform: str) -> bool:
    is_asked = is_forced() or platform == default_platform() == "cuda"
    if not is_asked or platform not in ("cpu", "cuda"):
        return False
    if (reason := why_no_threads()) == _NO_WARP and reason not in _said:
        _said.add(reason)
        warn_of(reason)
    return reason is None


def warn_of(reason: str, outcome: str = "Batches run in plain JAX, and not as one kernel") -> None:
    warnings.warn(f"{outcome}, since {reason}.", stacklevel=2)


def is_plain() -> bool:
    return _PLAIN.get()


@contextlib.contextmanager
def in_plain_jax() -> Iterator[None]:
    """What is lowered within it has no generated code."""
    token = _PLAIN.set(True)
    try:
        yield
    finally:
        _PLAIN.reset(token)
