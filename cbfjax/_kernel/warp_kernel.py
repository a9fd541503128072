"""A function over a batch as one launch of an NVIDIA Warp kernel, with a thread for each row."""

import linecache
import math
import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._codegen import Unsupported, is_key
from .._extras import import_extra
from .generated import slots_of
from .settings import default_platform
from .thread_source import Source

BLOCK = 64  # threads; small, so that a few thousand rows reach every multiprocessor
_MODULE = """\
@wp.func_native(snippet)
def row_of_{name}(row: int, {parameters}): ...

@wp.kernel(enable_backward=False, grid_stride=False)
def {name}({parameters}):
    row_of_{name}(wp.tid(), {arguments})
"""
_kernels: dict[str, tuple[Any, Callable[..., list[Array]]]] = {}
_BUILDING = threading.Lock()


def launch(
    source: Source, operands: Sequence[Array], platform: str, watched: Array | None = None
) -> list[Array]:
    """The results, of which the last are only for the rows that are `watched`.

    Raises `Unsupported` with the reason if it cannot be built.
    """
    call = _built(source, platform)
    mapped = [flags[::-1] for flags in zip(*source.batches, strict=True)]
    sizes = [
        next(x.shape[sum(m[:axis])] for x, m in zip(operands, mapped, strict=True) if m[axis])
        for axis in range(len(source.batches))
    ]
    count, slots, rows = math.prod(sizes), jnp.zeros(1, jnp.int32), [sizes] * source.whole
    if watched is not None:
        slots = slots_of(watched, count)
        rows += [[len(watched)]] * (len(source.results) - source.whole)

    def with_rows_last(k: int) -> Array:
        x = jax.random.key_data(operands[k]) if is_key(operands[k].dtype) else operands[k]
        return x.reshape(math.prod(x.shape[: sum(mapped[k])]), -1).T

    shapes = {f"a_out{k}": (source.results[k].size, math.prod(rows[k])) for k in source.outputs}
    stored = call(
        jnp.asarray(sizes, jnp.int32),
        slots,
        *(jnp.concatenate([with_rows_last(k) for k in pack]) for pack in source.packs),
        *map(with_rows_last, source.apart),
        launch_dims=count,
        output_dims=shapes,
    )
    found = dict(zip(source.outputs, stored, strict=True))

    def with_rows_first(k: int, one: jax.ShapeDtypeStruct) -> Array:
        if k not in found:
            return jnp.zeros((*rows[k], *one.shape), one.dtype)
        order = source.axes[k]
        array = found[k].reshape(*(one.shape[axis] for axis in order), -1)
        array = array.transpose(len(order), *np.argsort(order)).reshape(*rows[k], *one.shape)
        return array if k < source.whole else array[slots[watched]]  # A row may be listed twice.

    return [with_rows_first(k, one) for k, one in enumerate(source.results)]


def kernel_of(source: Source) -> tuple[Any, Callable[..., list[Array]]]:
    """Warp's kernel, not yet compiled, and the JAX function that launches it."""
    if (name := source.name) not in _kernels:
        wp = import_extra("warp", "cuda")
        text = _MODULE.format(
            name=name,
            parameters=", ".join(
                f"{one}: wp.array(dtype=wp.{dtype}, ndim={ndim})"
                for one, dtype, ndim in source.types
            ),
            arguments=", ".join(one for one, _, _ in source.types),
        )
        # Warp reads a kernel's arguments from its Python source, and ours vary in number.
        linecache.cache[f"<{name}>"] = len(text), None, text.splitlines(True), f"<{name}>"
        names: dict[str, Any] = {"__name__": name, "wp": wp, "snippet": source.text}
        exec(compile(text, f"<{name}>", "exec"), names)
        wp.set_module_options({"enable_backward": False, "block_dim": BLOCK}, names[name].module)
        lazily = wp.JaxModulePreloadMode.NONE
        call = wp.jax_kernel(
            names[name], len(source.outputs), module_preload_mode=lazily, block_dim=BLOCK
        )
        _kernels[name] = names[name], call
    return _kernels[name]


def _built(source: Source, platform: str) -> Callable[..., list[Array]]:
    """Compiled now for the devices that are here, so that a failure can still fall back to JAX."""
    try:
        wp = import_extra("warp", "cuda")
        with _BUILDING, wp.ScopedLogLevel(max(wp.config.log_level, wp.LOG_WARNING)):
            kernel, call = kernel_of(source)
            if platform == "cpu":
                wp.load_module(kernel.module, "cpu", block_dim=1)
            elif platform == default_platform():
                for device in jax.local_devices():
                    wp.load_module(kernel.module, wp.device_from_jax(device), block_dim=BLOCK)
    except Exception as error:  # Warp raises plain ones.
        raise Unsupported(f"its kernel could not be built: {str(error)[:300]}") from error
    return call
