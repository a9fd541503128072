"""The CPU's cores, and a device of our own for it, which changes no setting of JAX."""

import functools
import os
from typing import Any

import jax

_MOST_THREADS = 32


def cores() -> int:
    """Those that this process may use."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(count or 1, _MOST_THREADS)


@functools.cache
def inline_cpu() -> jax.Device:
    """Runs a program on the calling thread. JAX's own CPU queues them all for one other thread."""
    try:
        from jaxlib.xla_client import make_cpu_client

        client: Any = make_cpu_client(asynchronous=False, num_devices=1)
        return client.devices()[0]
    except (ImportError, TypeError):  # jaxlib does not promise this function
        return jax.local_devices(backend="cpu")[0]
