"""A guard in a simulated run, where a policy gives the inputs and the plant is the set-point."""

import dataclasses

from jaxtyping import Array

from .._limits import scaled, trim
from .._obstacles.obstacles import Obstacles
from .._safe_set import SafeSet
from .base import BaseGuard, mass_of
from .smoothing import Window, foreseen, mean
from .step import filtered, moved, smoothed
from .straight import Output


def safe_starts(guard: BaseGuard, obstacles: Obstacles | None) -> tuple[SafeSet, Obstacles | None]:
    """States, and obstacles to see from them, whose way to a stop holds that of `guard.start`.

    With half the braking and this γ, the look-ahead is longer by at least the delay.
    """
    own, seen = guard.filter.safe_set, foreseen(guard, obstacles)
    gamma = 1 / (2 / own.gamma + 2 * guard.delay)
    braking = None if own.braking is None else scaled(own.braking, 0.5)
    epsilon = own.epsilon * gamma / own.gamma
    slower = dataclasses.replace(own, gamma=gamma, epsilon=epsilon, braking=braking)
    return slower, None if seen is None else seen._moved(-guard.delay)


def centred(guard: BaseGuard, window: Window, x: Array) -> Window:
    """The window, moved to the plant's position so that the two never drift apart by rounding."""
    if guard._window == 1:
        return x[None]
    return window + guard._layout.at_rest(x - mean(window))[None]


def driven(
    guard: BaseGuard, window: Window, x: Array, u_nom: Array, obstacles: Obstacles | None
) -> tuple[Output, Window]:
    """The filter's output with the input that takes `x` to the sent velocity; the next window."""
    out = filtered(guard, window[0], u_nom, foreseen(guard, obstacles))
    if guard._window == 1:
        return out, window
    sent = smoothed(guard, window, moved(guard, window[0], out.u), out.status, obstacles)
    u = mass_of(guard.filter) * guard._layout.split(sent.x - x)[1] / guard._dt
    out = out._replace(u=trim(guard.filter.inputs, u), status=sent.status)
    return out, sent.state.reshape(window.shape)
