"""The closed loop, for a batch of episodes."""

from typing import Any, NamedTuple

import numpy as np

from . import sensors, timed
from .driver import Driver
from .episodes import HOLDS, THINGS
from .geometry import gaps
from .plant import State, at_end, held
from .routes import Call


class Hold(NamedTuple):
    """All that the judge sees of one hold."""

    number: int
    call: Call
    status: Any
    u: Any
    lost: Any  # whether `u` never reached the robot
    pending: Any
    state: State  # at the call
    path: State  # at the instants after it
    things: Any
    later: Any  # the things at the hold's end
    visible: Any


class Link:
    """What a user's program keeps between calls, and what the network does to its commands."""

    def __init__(self, episodes, subject):
        self.episodes, self.world, self.subject = episodes, episodes.world, subject
        still = np.zeros((*episodes.start.shape[:2], self.world.axes))
        self.last = self.calm = still
        self.pending, self.losses = (
            np.zeros((*still.shape[:2], self.world.delay, self.world.axes)),
            self.world.missed,
        )
        rows = self.world.takes_velocity or self.world.situation.lag == "smoothing"
        self.acting, self.window = self._given(np.stack([still] * 2, 2) if rows else still), None

    def _given(self, array):
        return np.asarray(array if self.world.robots > 1 else array[:, 0], self.world.dtype)

    def _taken(self, array):
        return np.asarray(array if self.world.robots > 1 else array[:, None], float)

    def committed(self, state):
        """The velocity once the lag and the pending inputs have acted."""
        return state.v + self.episodes.lag * state.acting + self.world.dt * self.pending.sum(2)

    def call(self, number, state, wanted, seen, luck):
        world, situation, more = self.world, self.world.situation, {}
        x = np.concatenate([state.pose[..., : 2 + world.rolls], state.v], -1)
        x = self._given(
            (x + world.noise * luck[..., -x.shape[-1] :]) * world.per_state + world.zero
        )
        if situation.wrapper == "jerk":
            x = self.subject.start(x) if self.window is None else self.window
        if world.delay:
            more["pending"] = self._given(self.pending * world.per_input)
        if situation.has("lag"):
            measures = situation.lag == "measured" and not world.takes_velocity
            more["acting"] = (
                self._given(state.acting * world.per_input) if measures else self.acting
            )
        if (given := timed.given(world, number * world.dt)) is not None:
            more["given"] = np.tile(given.astype(world.dtype), (len(x), 1))
        wanted = self._given(
            wanted * (world.per_velocity if world.takes_velocity else world.per_input)
        )
        return Call(x, wanted, tuple(np.asarray(one, world.dtype) for one in seen), more)

    def send(self, call, out, state, wind, luck):
        """The status, the input, whether it is lost, and the robot's path."""
        world, episodes = self.world, self.episodes
        u = self._taken(out.u) / world.per_input
        lost = (self.losses < world.missed) & (
            np.abs(luck[..., 4]) % 1 < 1.3 * episodes.gene["loss"]
        )
        self.losses = np.where(lost, self.losses + 1, 0)
        self.last = np.where(lost[..., None], self.last, u)
        queue = np.concatenate([self.pending, self.last[:, :, None]], 2)
        acts, self.pending = queue[:, :, 0], queue[:, :, 1:]
        if world.situation.has("lag"):
            self.acting = out.acting
            if lost.any():
                kept = self.subject.acting_after(
                    call.more["acting"], self._given(acts * world.per_input)
                )
                self.acting = np.where(lost, kept, out.acting)
        if world.situation.has("lag") and world.takes_velocity:
            # v̇ = (c − v)/T is an acceleration that jumps with each command, and then dies away.
            change = self._taken(out.velocity) / world.per_velocity - self.calm
            state, acts = state._replace(acting=change / episodes.lag), 0 * acts
            self.calm = self.calm - change * np.expm1(-world.dt / episodes.lag)
        path = held(world, state, acts, episodes.lag, wind, episodes.gain)
        if world.situation.wrapper == "jerk":  # The robot is the set-point that is sent.
            self.window, sent = out.state, (self._taken(out.x) - world.zero) / world.per_state
            path.pose[-1, ..., :2], path.v[-1] = sent[..., :2], sent[..., 2:]
        return self._taken(out.status).astype(int), u, lost, path


def holds(episodes, subject):
    world, driver, link = episodes.world, Driver(episodes), Link(episodes, subject)
    state, things = State(episodes.start, link.last, link.last), episodes.things
    visible = np.zeros((len(episodes.genes), 1, THINGS), bool)
    for number, luck in zip(range(HOLDS), episodes.luck(), strict=True):
        if world.situation.has("sensor") and not visible.all():
            nearest = gaps(world, state.pose, things)["things"].min(1, keepdims=True)
            visible = visible | (nearest < episodes.sight[..., None])
        velocity = driver.velocity(number, state, things, luck)
        wanted = velocity if world.takes_velocity else driver.input(velocity, link.committed(state))
        seen, pending = sensors.reading(episodes, things, visible, state.pose), link.pending
        call, later = (
            link.call(number, state, wanted, seen, luck),
            sensors.moved(episodes, things, state.pose),
        )
        wind = driver.gust(state, velocity, luck)
        status, u, lost, path = link.send(call, subject(call), state, wind, luck)
        yield Hold(number, call, status, u, lost, pending, state, path, things, later, visible)
        state, things = at_end(path), later
