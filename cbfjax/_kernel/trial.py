"""A kernel's first use on a device: it must give plain JAX's answers, and give them sooner."""

import contextlib
import functools
import hashlib
import json
import time
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from importlib import metadata
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._cache import private_folder, read_sealed, write_sealed
from .._codegen import Unsupported
from .._linalg import in_full_precision
from .settings import default_platform, in_plain_jax, is_forced
from .threads import Function, map_in_threads, source_of_map

Rows = Callable[[int], PyTree]

# At the edge of the safe set an answer jumps, and rounding picks the side.
_MOST_DIFFERING = 0.02
_REPEATS = 3


class Findings(NamedTuple):
    differing: float  # the share of rows
    kernel_seconds: float
    plain_seconds: float

    @property
    def objection(self) -> str | None:
        if not self.differing <= _MOST_DIFFERING:
            return f"the kernel disagrees with JAX on {self.differing:.0%} of its test cases"
        if self.kernel_seconds > self.plain_seconds and not is_forced():
            ratio = self.kernel_seconds / self.plain_seconds
            return f"the kernel takes {ratio:.2g} times as long as JAX on this device"
        return None


_found: dict[str, Findings | str] = {}


def rows_for(platform: str) -> int:
    """Enough to fill a GPU, since a smaller batch would time only the launches."""
    return 256 if platform == "cpu" else 8192


def objection_to(
    function: Function, shared: PyTree, example: PyTree, rows: Rows | None, platform: str
) -> str | None:
    """Why not to run it in threads. `rows(count)` are hostile, and each is like `example`.

    Raises `Unsupported` if it has no form as a thread, or has neither `rows` nor an earlier test.
    """
    if platform not in ("cpu", default_platform()):
        return None  # It is only lowered here, for a device that is elsewhere.
    x64 = jax.enable_x64.value

    def judged() -> Findings | str:
        device = jax.local_devices(backend=platform)[0]
        with jax.enable_x64(x64), jax.default_device(device):
            one = jax.tree.map(lambda leaf: leaf[None], example)
            name = _name_of(_kernel_name(function, shared, one), device)
            if (found := _found.get(name) or _read(name)) is None:
                if rows is None:
                    raise Unsupported("it has not been tested")
                found = _tried(name, function, shared, rows, platform)
            return _found.setdefault(name, found)

    # A thread of its own is clear of the trace and the mesh that the caller may be inside.
    with ThreadPoolExecutor(1) as pool:
        found = pool.submit(judged).result()
    return found if isinstance(found, str) else found.objection


def _kernel_name(function: Function, shared: PyTree, rows: PyTree) -> str:
    """Generating the code takes a second, which each `evaluate` of a sweep must not pay again."""
    if not isinstance(function, functools.partial):
        return source_of_map(function, shared, rows)[0].name
    leaves, structure = jax.tree.flatten((shared, rows))
    types = tuple(map(jax.typeof, leaves))
    if not (
        kept := _kept_for(function.func, function.args, structure, types, jax.enable_x64.value)
    ):
        kept.append(source_of_map(function, shared, rows)[0].name)
    return kept[0]


@functools.lru_cache(64)
def _kept_for(*_key: Hashable) -> list[str]:
    return []


def _tried(
    name: str, function: Function, shared: PyTree, rows: Rows, platform: str
) -> Findings | str:
    """A failure is not kept for later processes, since it may pass, as a lack of memory does."""
    try:
        arguments = jax.device_put((shared, rows(rows_for(platform))))
        first = jnp.zeros(1, jnp.int32)
        threaded = jax.jit(lambda one, own: map_in_threads(function, one, own, first, platform)[0])
        got, kernel_seconds = _timed(threaded.lower(*arguments).compile(), arguments)
        mapped = in_full_precision(jax.vmap(function, (None, 0)))
        with in_plain_jax():
            plain = jax.jit(lambda *args: mapped(*args)[0]).lower(*arguments)
        expected, plain_seconds = _timed(plain.compile(), arguments)
    except Unsupported as error:
        return str(error)
    except (RuntimeError, ValueError, TypeError) as error:
        return f"the kernel's test failed: {str(error)[:300]}"
    findings = Findings(float(np.mean(~agreeing(got, expected))), kernel_seconds, plain_seconds)
    if folder := private_folder("trials"):
        with contextlib.suppress(OSError):
            write_sealed(folder / name, json.dumps(findings).encode())
    return findings


def agreeing(got: PyTree, expected: PyTree) -> np.ndarray:
    """For each row: whether flags and statuses are the same, and numbers to half their digits."""
    rows = []
    for a, b in zip(jax.tree.leaves(got), jax.tree.leaves(expected), strict=True):
        a, b = (np.asarray(x).reshape(len(x), -1) for x in (a, b))
        if a.dtype.kind == "f":
            size = np.where(np.isfinite(b), np.abs(b), 0).max(axis=1, keepdims=True, initial=0)
            with np.errstate(all="ignore"):
                near = np.abs(a - b) <= 10 * np.sqrt(np.finfo(a.dtype).eps) * (1 + size)
            rows.append(np.all(near | (a == b) | (np.isnan(a) & np.isnan(b)), axis=1))
        else:
            rows.append(np.all(a == b, axis=1))
    return np.all(rows, axis=0)


def _timed(program: jax.stages.Compiled, arguments: tuple) -> tuple[PyTree, float]:
    seconds = []
    for _ in range(_REPEATS):
        start = time.perf_counter()
        result = jax.block_until_ready(program(*arguments))
        seconds.append(time.perf_counter() - start)
    return result, min(seconds)


def _name_of(kernel: str, device: jax.Device) -> str:
    versions = [metadata.version(name) for name in ("jaxlib", "warp-lang")]
    key = kernel, device.device_kind, device.client.platform_version, versions
    return hashlib.sha256(repr(key).encode()).hexdigest()[:40]


def _read(name: str) -> Findings | None:
    folder = private_folder("trials")
    data = folder and read_sealed(folder / name)
    return Findings(*json.loads(data)) if data else None
