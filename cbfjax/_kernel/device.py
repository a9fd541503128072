"""A CPU device of our own, which changes no setting of JAX."""

import functools
from typing import Any

import jax


@functools.cache
def inline_cpu() -> Any:
    """Runs a program on the calling thread. JAX's own CPU queues them all for one other thread."""
    try:
        from jaxlib.xla_client import make_cpu_client

        client: Any = make_cpu_client(asynchronous=False, num_devices=1)
        return client.devices()[0]
    except (ImportError, TypeError):  # jaxlib does not promise this function
        return jax.local_devices(backend="cpu")[0]
