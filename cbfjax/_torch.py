"""The PyTorch layer. Tensors cross to JAX and back through DLPack."""

import contextlib
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
from jaxtyping import Array

from ._batch import call_batch, check_filter, obstacles_for
from ._extras import import_extra
from ._filter import SafetyFilter

if TYPE_CHECKING:
    import torch
else:
    torch = import_extra("torch", "torch")


class LayerOutput(NamedTuple):
    """`u` carries the guarantee only where `ok`. `status` holds `cbfjax.Status` codes."""

    u: torch.Tensor
    ok: torch.Tensor
    status: torch.Tensor


class SafetyLayer(torch.nn.Module):
    """Filters a batch of inputs, with derivatives of any order by `x`, `u_nom` and `pending`.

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
        self, x: Any, u_nom: Any, obstacles: Any = None, pending: Any = None
    ) -> LayerOutput:
        """Filter `u_nom` of shape (..., m) at the states `x` of shape (..., 2n).

        Args:
            obstacles: `cbfjax.Obstacles` for the whole batch, or a list of one for each state.
            pending: the inputs on their way, of shape (..., holds, m).

        Returns:
            The tensors `.u`, `.ok` and `.status`.
        """
        x, size, m = torch.as_tensor(x), self.filter.system.layout.size, self.filter.system.m
        x = x.to(torch.float64 if x.dtype == torch.float64 else torch.float32)
        batch, count = tuple(x.shape[:-1]), x.shape[:-1].numel()

        def rows(name: str, value: Any, *shape: int) -> torch.Tensor:
            tensor = torch.as_tensor(value, dtype=x.dtype, device=x.device)
            if tensor.shape != (*batch, *shape):
                raise ValueError(
                    f"{name} must have shape {(*batch, *shape)}, got {tuple(tensor.shape)}."
                )
            return tensor.reshape(count, *shape)

        tensors = [rows("x", x, size), rows("u_nom", u_nom, m)]
        if pending is not None:
            holds = torch.as_tensor(pending).shape[-2:-1] or (1,)
            tensors.append(rows("pending", pending, *holds, m))
        seen = obstacles_for(self.filter, obstacles, count)
        u, ok, status = _InJax.apply(_values, (self.filter, seen), *tensors)
        return LayerOutput(u.reshape(*batch, m), ok.reshape(batch), status.reshape(batch))

    def extra_repr(self) -> str:
        return repr(self.filter)


class _InJax(torch.autograd.Function):
    """`function(*fixed, *arrays)`. Its backward pass is of the same kind, and so has one too."""

    @staticmethod
    def forward(context: Any, function: Callable, fixed: tuple, *tensors: torch.Tensor) -> tuple:
        results = _through_jax(function, fixed, tensors)
        context.mark_non_differentiable(*(one for one in results if not one.is_floating_point()))
        context.save_for_backward(*tensors)
        context.call = function, fixed, sum(one.is_floating_point() for one in results)
        return tuple(results)

    @staticmethod
    def backward(context: Any, *slopes: torch.Tensor) -> tuple:
        function, fixed, floats = context.call
        tensors = *slopes[:floats], *context.saved_tensors
        return None, None, *_InJax.apply(_pullback(function, floats), fixed, *tensors)


def _values(filt: SafetyFilter, obstacles: Any, xs: Array, us: Array, pending: Any = None) -> tuple:
    return call_batch(filt, xs, us, obstacles, pending)[:3]


@functools.cache
def _pullback(function: Callable, floats: int) -> Callable:
    """From slopes by the first `floats` results, and the arguments, to slopes by the arguments."""

    # Solving again is cheap, and keeps nothing alive on JAX's side between the passes.
    @jax.jit
    def slopes(filt: SafetyFilter, obstacles: Any, *arrays: Array) -> tuple:
        def results(*moved: Array) -> tuple:
            return function(filt, obstacles, *moved)[:floats]

        return jax.vjp(results, *arrays[floats:])[1](arrays[:floats])

    return slopes


def _through_jax(function: Callable[..., tuple], fixed: tuple, tensors: tuple) -> list:
    first = tensors[0]
    # A JAX that was installed for the CPU alone cannot read a GPU's memory.
    shares = first.is_cuda and jax.default_backend() == "gpu"
    with jax.enable_x64(True) if first.dtype == torch.float64 else contextlib.nullcontext():
        near = [tensor.detach() if shares else tensor.detach().cpu() for tensor in tensors]
        arrays = [jax.dlpack.from_dlpack(tensor.contiguous()) for tensor in near]
        # Waiting keeps PyTorch from changing the memory while JAX still reads it.
        results = jax.block_until_ready(function(*fixed, *arrays))
        return [torch.from_dlpack(result).to(first.device) for result in results]
