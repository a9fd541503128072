"""Keeping several processes in step. With one process, these do nothing special."""

import contextlib
import json
from collections.abc import Callable, Iterator

import jax
import numpy as np
from jax.experimental import multihost_utils

from .._arrays import Tree


def is_leader() -> bool:
    return jax.process_index() == 0


def from_leader(produce: Callable[[], Tree]) -> Tree:
    """What `produce` returns in process 0, or the error that it raises there, in every process."""
    if jax.process_count() == 1:
        return produce()
    message = b""
    if is_leader():
        try:
            message = json.dumps({"value": produce()}).encode()
        except (ValueError, OSError) as error:
            message = json.dumps({"error": str(error)}).encode()
    size = int(multihost_utils.broadcast_one_to_all(np.int32(len(message))))
    shared = multihost_utils.broadcast_one_to_all(np.frombuffer(message.ljust(size), np.uint8))
    outcome = json.loads(np.asarray(shared, np.uint8).tobytes())
    if "error" in outcome:
        raise ValueError(outcome["error"])
    return outcome["value"]


def require_same(description: str) -> None:
    if jax.process_count() > 1:
        differs = from_leader(lambda: description) != description
        if multihost_utils.process_allgather(np.int32(differs)).any():
            raise ValueError("The processes differ in scenario, seed, runs or chunk. Match them.")


@contextlib.contextmanager
def watching_peers() -> Iterator[None]:
    """Report a collective operation that failed as the loss of a process."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        from_runtime = isinstance(error, jax.errors.JaxRuntimeError) or "gloo" in str(error).lower()
        if jax.process_count() == 1 or not from_runtime:
            raise
        raise ConnectionAbortedError(
            f"Another process seems to have died ({str(error).splitlines()[0]:.200}). "
            "With --out, the same commands resume the job."
        ) from error
