"""Which path a filter takes, and why."""

from typing import NamedTuple

import jax
from jax.extend import core
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from .._chunks import ChunkFilter
from .._codegen import KERNEL, Unsupported, c_batch, check_fit, compiler, place_of
from .._kernel.operations import equations, objection
from .._kernel.settings import default_platform, why_no_loop, why_no_threads
from .._kernel.thread_source import source_for
from .chunks import Hold
from .generated import source_for as step_source
from .sightings import ObstaclesLike
from .signature import Signature
from .step import Compilable


class _Verdict(NamedTuple):
    kind: str
    reason: str


class Path(_Verdict):
    single: str
    batch: str
    gpu: str

    def __str__(self) -> str:
        return f"{self.kind}: {self.reason}"


def which_path(
    filt: Compilable | ChunkFilter,
    *,
    obstacles: ObstaclesLike | None = None,
    pending: ArrayLike | None = None,
    robots: int | None = None,
    given: PyTree = None,
) -> Path:
    """How a batch of calls runs on one device. The arguments are `compile`'s.

    Nothing is compiled, except on a GPU: there it tests the kernel, as a first batch would.

    Returns:
        `.kind` and `.reason`. The kind is "native" if all the work is in the native loop, "mixed"
        if the solve is but some other part is not, and "vmap" if the solve is not. `.single` and
        `.batch` say what runs `compile`'s step and that loop: "C", or "XLA" with the reason.
        `.gpu` says what a GPU runs: "kernel", or "vmap" with the reason.

    ```python
    import cbfjax as cj

    safe_set, qpax = cj.SafeSet(cj.Region.box([-1], [1])), cj.solvers.Qpax()
    path = cj.which_path(cj.SafetyFilter(cj.systems.DoubleIntegrator(1), safe_set, solver=qpax))
    assert path.kind == "vmap"
    ```
    """
    own: Hold | Signature
    if isinstance(filt, ChunkFilter):
        own = Hold(filt, obstacles, pending, robots, given)
    else:
        own = Signature(filt, obstacles, pending, robots, given)
    jaxpr = own.traced(own.commands[0])[0].jaxpr
    path = _path_of(jaxpr)
    try:
        step_source(own, own.commands[0])
        path.single = "C"
    except Unsupported as error:
        path.single = f"XLA: {error}"
    path.batch = f"XLA: {path.reason}" if path.kind == "vmap" else _loop_of(jaxpr)
    path.gpu = f"vmap: {reason}" if (reason := _why_no_kernel(jaxpr)) else "kernel"
    return path


def _why_no_kernel(jaxpr: core.Jaxpr) -> str | None:
    if reason := why_no_threads():
        return reason
    try:
        shared = (False,) * len(jaxpr.constvars)
        source_for(jaxpr, ((*shared, *[True] * len(jaxpr.invars)),), (), len(jaxpr.outvars))
    except Unsupported as error:
        return str(error)
    trials = [trial for kernel in _kernels(jaxpr) if (trial := kernel.params["trial"])]
    return trials[0](default_platform()) if trials else None


def _loop_of(jaxpr: core.Jaxpr) -> str:
    try:
        compiler()
        for kernel in _loops(jaxpr):
            known = dict(kernel.params["known"])
            rows = [None if k in known else "row" for k in range(len(kernel.invars))]
            check_fit(c_batch(kernel.params["jaxpr"], rows, known, most_in_lanes=0).body)
    except Unsupported as error:
        return f"XLA: {error}"
    return "C"


def _kernels(jaxpr: core.Jaxpr) -> list[core.JaxprEqn]:
    return [one for one in equations(jaxpr) if one.primitive.name == KERNEL]


def _loops(jaxpr: core.Jaxpr) -> list[core.JaxprEqn]:
    return [kernel for kernel in _kernels(jaxpr) if kernel.params["native"]]


def _path_of(jaxpr: core.Jaxpr) -> Path:
    if jax.default_backend() != "cpu":
        return Path("vmap", f"the native loop is for a CPU, and this is a {jax.default_backend()}")
    if reason := why_no_loop():
        return Path("vmap", reason)
    held = {id(one) for kernel in _loops(jaxpr) for one in equations(kernel.params["jaxpr"])}
    loops = [one for one in equations(jaxpr) if one.primitive.name == "while"]
    solves = any(id(loop) in held for loop in loops)
    for equation in equations(jaxpr):
        if id(equation) not in held and (reason := objection(equation, choosy=True)):
            return Path("mixed" if solves else "vmap", reason + place_of(equation))
    return Path("native", "every operation suits the native loop")
