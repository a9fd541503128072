"""Which path a filter takes, and why."""

from typing import Any, NamedTuple

import jax

from .._kernel.loop import why_disabled
from .._kernel.operations import KERNEL, equations, objection
from .signature import Signature


class Path(NamedTuple):
    kind: str
    reason: str

    def __str__(self) -> str:
        return f"{self.kind}: {self.reason}"


def which_path(
    filt: Any, *, obstacles: Any = None, pending: Any = None, robots: int | None = None
) -> Path:
    """How a batch of calls runs on one device. Nothing is compiled; the arguments are `compile`'s.

    Returns:
        `.kind` and `.reason`. The kind is "native" if all the work is in the native loop, "mixed"
        if the solve is but some other part is not, and "vmap" if the solve is not.

    ```python
    import cbfjax as cj

    safe_set, qpax = cj.SafeSet(cj.Region.box([-1], [1])), cj.solvers.Qpax()
    path = cj.which_path(cj.SafetyFilter(cj.systems.DoubleIntegrator(1), safe_set, solver=qpax))
    assert path.kind == "vmap"
    ```
    """
    own = Signature(filt, obstacles, pending, robots)
    examples = [jax.ShapeDtypeStruct(shape, own.dtype) for shape in own.shapes]
    jaxpr = jax.make_jaxpr(own.function(own.commands[0]))(*examples).jaxpr
    if jax.default_backend() != "cpu":
        return Path("vmap", f"the native loop is for a CPU, and this is a {jax.default_backend()}")
    if reason := why_disabled():
        return Path("vmap", reason)
    kernels = [one.params["jaxpr"] for one in equations(jaxpr) if one.primitive.name == KERNEL]
    held = {id(one) for kernel in kernels for one in equations(kernel)}
    loops = [one for one in equations(jaxpr) if one.primitive.name == "while"]
    solves = any(id(loop) in held for loop in loops)
    for equation in equations(jaxpr):
        if id(equation) not in held and (reason := objection(equation, choosy=True)):
            return Path("mixed" if solves else "vmap", reason + _place(equation))
    return Path("native", "every operation suits the native loop")


def _place(equation: Any) -> str:
    from jax.extend.source_info_util import summarize

    place = summarize(equation.source_info)
    return f", at {place}" if place else ""
