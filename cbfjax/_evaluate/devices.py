"""Where chunks run: one on each device or, on a single CPU device, one on each core."""

import collections
import copy
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, ArrayLike, PyTree

from .._arrays import Tree
from .._kernel.device import cores, inline_cpu

Result = TypeVar("Result")

CPU_CHUNK = 128  # runs that one core computes together


def is_one_cpu() -> bool:
    return jax.default_backend() == "cpu" and jax.device_count() == 1


def device_mesh() -> Mesh:
    return Mesh(np.array([inline_cpu()] if is_one_cpu() else jax.devices()), ("runs",))


def place(mesh: Mesh, spec: PartitionSpec, tree: Tree) -> Tree:
    """Every process holds the whole of `tree`, and gives each of its devices that device's part."""

    def placed(leaf: ArrayLike) -> Array:
        host = np.asarray(leaf)
        return jax.make_array_from_callback(host.shape, NamedSharding(mesh, spec), host.__getitem__)

    return jax.tree.map(placed, tree)


def in_order(tasks: Iterable[Callable[[], Result]]) -> Iterator[Result]:
    """The tasks' results. A task must not trace: JAX's context managers do not reach its thread."""
    threads = cores() if is_one_cpu() else 1
    if threads == 1:
        yield from (task() for task in tasks)
        return
    pool = ThreadPoolExecutor(threads)
    started: collections.deque[Future[Result]] = collections.deque()
    try:
        for task in tasks:
            started.append(pool.submit(task))
            if len(started) > 2 * threads:
                yield started.popleft().result()
        while started:
            yield started.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def for_threads(program: jax.stages.Compiled) -> Callable[..., PyTree]:
    """`program`, with a copy for each thread. Threads that share one wait out its first call."""
    own = threading.local()

    def call(*args: PyTree) -> PyTree:
        if not hasattr(own, "program"):
            own.program = copy.copy(program)
        return own.program(*args)

    return call


def joined_rows(tasks: Iterable[Callable[[], Tree]], count: int) -> Tree:
    """The first `count` rows of the tasks' arrays, end to end. The rest only pad the last chunk."""
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *in_order(tasks))
