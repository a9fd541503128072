"""A plant with a state of its own, such as another simulator."""

import os
from collections.abc import Callable
from typing import TYPE_CHECKING

import equinox as eqx
from jaxtyping import Array, PyTree

from .._arrays import UserFunction
from .._systems.base import System
from .._uncertainty import Uncertainty
from .mjx import mjx_functions

if TYPE_CHECKING:
    from mujoco import MjModel


class StatefulPlant(eqx.Module):
    """What the inputs really act on, in place of the filter's model: `plant=` of a simulation.

    Args:
        step: `step(state, u, dt) -> (state, x)`, which holds `u` for `dt` seconds. `dt` is a plain
            number, and `x` the robot's true state at the end, on which the run is judged.
        init: `init(key, x0) -> state`, called once a run. The state is any pytree of arrays.
        sense: `sense(state) -> x`, what the policy and the filter see. By default the true state.

    ```python
    import cbfjax as cj

    def step(state, u, dt):  # a motor that takes 50 ms to answer
        x, force = state
        x = x.at[0].add(dt * x[1]).at[1].add(dt * force[0])
        return (x, force + dt / 0.05 * (u - force)), x

    plant = cj.StatefulPlant(step, lambda key, x0: (x0, 0 * x0[:1]))
    safe_set = cj.SafeSet(cj.Region.box([-1], [1]), gamma=2.0, epsilon=0.2)
    filt = cj.SafetyFilter(cj.systems.DoubleIntegrator(1), safe_set, dt=0.01)
    assert cj.simulate(filt, lambda t, x: [2.0], [0.0, 0.0], t1=3.0, plant=plant).safe
    ```
    """

    step: UserFunction
    init: UserFunction
    sense: UserFunction | None

    def __init__(
        self,
        step: Callable[[PyTree, Array, float], tuple[PyTree, Array]],
        init: Callable[[Array, Array], PyTree],
        sense: Callable[[PyTree], Array] | None = None,
    ) -> None:
        self.step, self.init = UserFunction("step", step), UserFunction("init", init)
        self.sense = None if sense is None else UserFunction("sense", sense)

    @staticmethod
    def from_mjcf(model: "str | os.PathLike[str] | MjModel", robot: System) -> "StatefulPlant":
        """A whole MuJoCo model in MJX, with its friction and contacts. It needs the `mjx` extra.

        Args:
            model: an MJCF file or a `mujoco.MjModel`.
            robot: from `systems.from_mjcf`; its joints are found in `model` by name. With
                `dynamics=False` the inputs move a set-point, which the filter sees and the
                model's position servos follow.
        """
        return StatefulPlant(*mjx_functions(model, robot))


def check_plant(plant: object, world: Uncertainty, dt: float | None, t1: float) -> None:
    if not isinstance(plant, StatefulPlant):
        raise ValueError(
            f"plant must be a cbfjax.StatefulPlant, got {type(plant).__name__}. For another "
            "system, pass uncertainty=cbfjax.Uncertainty(plant=...)."
        )
    if dt is None:
        raise ValueError("A plant with a state is stepped a hold at a time: give the filter a dt.")
    if abs(t1 / dt - round(t1 / dt)) > 1e-6:
        raise ValueError(f"With a plant, t1 must be a whole multiple of dt = {dt:g}, got {t1:g}.")
    if world.plant is not None or world.spread:
        raise ValueError(
            "The uncertainty's plant and spread vary the model, which plant= replaces. Leave them "
            "out, and draw the plant's parameters in its init(key, x0)."
        )
