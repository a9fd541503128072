"""The true robot. Its velocity is a closed form, and Runge and Kutta's rule gives the pose."""

from typing import Any, NamedTuple

import numpy as np

from .geometry import direction
from .world import WHEELBASE

INSTANTS = 4  # of each hold, at which the robot is judged


class State(NamedTuple):
    pose: Any
    v: Any  # of a point; (v, ω) of a drive; (v, δ) of a car; a twist
    acting: Any  # the input that acts, as an acceleration


def rates(world, pose, v):
    if not world.rolls:
        return np.concatenate([v, 0 * v[..., :1]], -1)
    if world.strafes:
        ahead, left = direction(pose[..., 2]), direction(pose[..., 2] + np.pi / 2)
        return np.concatenate([v[..., :1] * ahead + v[..., 1:2] * left, v[..., 2:]], -1)
    turn = v[..., 0] * np.tan(v[..., 1]) / WHEELBASE if world.steers else v[..., 1]
    return np.concatenate([v[..., :1] * direction(pose[..., 2]), turn[..., None]], -1)


def held(world, state, u, lag, wind=0.0, gain=1.0):
    """The states at each instant of a hold, along a new first axis."""
    gap, step, pose, states = state.acting - u, world.dt / INSTANTS, state.pose, []

    def gone(t):
        return -np.expm1(-t / np.maximum(lag, 1e-12))

    def v_at(t):
        return state.v + gain * ((u + wind) * t + gap * lag * gone(t))

    for t in step * np.arange(INSTANTS):
        middle, last = v_at(t + step / 2), v_at(t + step)
        first = rates(world, pose, v_at(t))
        second = rates(world, pose + step / 2 * first, middle)
        third = rates(world, pose + step / 2 * second, middle)
        fourth = rates(world, pose + step * third, last)
        pose = pose + step / 6 * (first + 2 * second + 2 * third + fourth)
        states.append((pose, last, u + gap * (1 - gone(t + step))))
    return State(*map(np.stack, zip(*states, strict=True)))


def at_end(states):
    return State(*(one[-1] for one in states))


def moving_part(world, v):
    """What a brake takes to 0. A car's steering stays."""
    return v * [1, 0] if world.steers else v
