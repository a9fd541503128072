"""The PyTorch layer. Tensors cross to JAX and back through DLPack."""

import contextlib
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import jax
from jaxtyping import Array, PyTree, PyTreeDef
from numpy.typing import ArrayLike

from ._batch import BatchObstacles, call_batch, check_filter, obstacles_for
from ._extras import import_extra
from ._filter import SafetyFilter
from ._filter.context import Context, carried_shapes
from ._obstacles.obstacles import Obstacles

if TYPE_CHECKING:
    import torch
else:
    torch = import_extra("torch", "torch")

TensorLike: TypeAlias = torch.Tensor | ArrayLike
# Of the filter, the obstacles and arrays. The results that have slopes come first.
_Function: TypeAlias = Callable[..., tuple[Array, ...]]
_Fixed: TypeAlias = tuple[SafetyFilter, Obstacles | None]


class _Fields(NamedTuple):
    u: torch.Tensor
    ok: torch.Tensor
    status: torch.Tensor


class LayerOutput(_Fields):
    """`u` carries the guarantee only where `ok`. `status` holds `cbfjax.Status` codes.

    It unpacks into those three. What the filter carries to its next call, such as `acting` under
    a lag, is an attribute with the name that the filter's own output gives it.
    """

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> torch.Tensor: ...


class SafetyLayer(torch.nn.Module):
    """Filters a batch of inputs, with derivatives of any order by every tensor that it is given.

    It computes in float64 if `x` is, and else in float32. It has no parameters: the filter's own
    numbers stay fixed. Each new size of batch is compiled once.

    ```python
    import torch
    import cbfjax as cj
    from cbfjax.torch import SafetyLayer

    safe_set = cj.SafeSet(cj.Region.box([-1], [1]), gamma=2.0, epsilon=0.1)
    layer = SafetyLayer(cj.SafetyFilter(cj.systems.DoubleIntegrator(1), safe_set, dt=0.05))
    u_nom = torch.tensor([[5.0], [5.0]], requires_grad=True)
    out = layer(torch.tensor([[0.0, 0.0], [0.9, 0.1]]), u_nom)
    out.u.sum().backward()
    assert out.ok.all() and u_nom.grad[0] > 0.99 and u_nom.grad[1] < 0.01
    ```
    """

    def __init__(self, filt: SafetyFilter) -> None:
        super().__init__()
        check_filter(filt)
        self.filter = filt

    def forward(
        self,
        x: TensorLike,
        u_nom: TensorLike,
        obstacles: BatchObstacles = None,
        pending: TensorLike | None = None,
        *,
        given: PyTree = None,
        **carried: TensorLike | None,
    ) -> LayerOutput:
        """Filter `u_nom` of shape (..., m) at the states `x` of shape (..., 2n).

        Args:
            obstacles: `cbfjax.Obstacles` for the whole batch, or a list of one for each state.
            pending: the inputs on their way, of shape (..., holds, m).
            given: the data for the safe set's `State`: a tensor, or a tuple or a dict of them, each
                with a row for each state.
            **carried: what the filter carries from call to call, with a row for each state. Under
                a lag that is `acting`: zeros of shape (..., m), and then the last `.acting`.

        Returns:
            The tensors `.u`, `.ok` and `.status`, and each carried one for the next call.
        """
        states, system = torch.as_tensor(x), self.filter.system
        dtype = torch.float64 if states.dtype == torch.float64 else torch.float32
        batch, count = tuple(states.shape[:-1]), states.shape[:-1].numel()

        def rows(name: str, value: TensorLike, *shape: int) -> torch.Tensor:
            """With no `shape`, the filter checks that of a row."""
            tensor = torch.as_tensor(value, dtype=dtype, device=states.device)
            row = shape or tensor.shape[len(batch) :]
            if tensor.shape != (*batch, *row):
                wanted = f"shape {(*batch, *row)}" if shape else f"a row for each of {batch} states"
                raise ValueError(f"{name} must have {wanted}, got shape {tuple(tensor.shape)}.")
            return tensor.reshape(count, *row)

        tensors = [rows("x", states, system.layout.size), rows("u_nom", u_nom, system.m)]
        options = {"pending": pending, **carried}
        named = {name: rows(name, value) for name, value in options.items() if value is not None}
        leaves, structure = jax.tree.flatten(given)
        tensors += [*named.values(), *(rows("given", leaf) for leaf in leaves)]
        fixed = self.filter, obstacles_for(self.filter, obstacles, count)
        results = _InJax.apply(_values(structure, *named), fixed, *tensors)
        u, *later, ok, status = (one.reshape(batch + one.shape[1:]) for one in results)
        out = LayerOutput(u, ok, status)
        vars(out).update(zip(carried_shapes(self.filter), later, strict=True))
        return out

    def extra_repr(self) -> str:
        return repr(self.filter)


class _InJax(torch.autograd.Function):
    """`function(*fixed, *arrays)`. Its backward pass is of the same kind, and so has one too."""

    @staticmethod
    def forward(
        context: Any, function: _Function, fixed: _Fixed, *tensors: torch.Tensor
    ) -> tuple[torch.Tensor, ...]:
        results = _through_jax(function, fixed, tensors)
        context.mark_non_differentiable(*(one for one in results if not one.is_floating_point()))
        context.save_for_backward(*tensors)
        context.call = function, fixed, sum(one.is_floating_point() for one in results)
        return tuple(results)

    @staticmethod
    def backward(context: Any, *slopes: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        function, fixed, floats = context.call
        tensors = *slopes[:floats], *context.saved_tensors
        return None, None, *_InJax.apply(_pullback(function, floats), fixed, *tensors)


@functools.cache  # so that each derivative of it is compiled once
def _values(structure: PyTreeDef, *names: str) -> _Function:
    """The filter as a function of states, nominal inputs, these named arrays, and `given`."""

    def values(
        filt: SafetyFilter, obstacles: Obstacles | None, xs: Array, u_noms: Array, *arrays: Array
    ) -> tuple[Array, ...]:
        named = dict(zip(names, arrays, strict=False))
        pending, given = named.pop("pending", None), structure.unflatten(arrays[len(names) :])
        out = call_batch(filt, xs, u_noms, Context(obstacles, pending, named, given))
        return out.u, *(out.carried[name] for name in carried_shapes(filt)), out.ok, out.status

    return values


@functools.cache
def _pullback(function: _Function, floats: int) -> _Function:
    """From slopes by the first `floats` results, and the arguments, to slopes by the arguments."""

    # Solving again is cheap, and keeps nothing alive on JAX's side between the passes.
    @jax.jit
    def slopes(
        filt: SafetyFilter, obstacles: Obstacles | None, *arrays: Array
    ) -> tuple[Array, ...]:
        def results(*moved: Array) -> tuple[Array, ...]:
            return function(filt, obstacles, *moved)[:floats]

        return jax.vjp(results, *arrays[floats:])[1](arrays[:floats])

    return slopes


def _through_jax(
    function: _Function, fixed: _Fixed, tensors: tuple[torch.Tensor, ...]
) -> list[torch.Tensor]:
    first = tensors[0]
    # A JAX that was installed for the CPU alone cannot read a GPU's memory.
    shares = first.is_cuda and jax.default_backend() == "gpu"
    with jax.enable_x64(True) if first.dtype == torch.float64 else contextlib.nullcontext():
        near = [tensor.detach() if shares else tensor.detach().cpu() for tensor in tensors]
        arrays = [jax.dlpack.from_dlpack(tensor.contiguous()) for tensor in near]
        # Waiting keeps PyTorch from changing the memory while JAX still reads it.
        results = jax.block_until_ready(function(*fixed, *arrays))
        return [torch.from_dlpack(result).to(first.device) for result in results]
