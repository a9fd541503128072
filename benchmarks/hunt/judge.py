"""What counts as a failure, hold by hold. An episode ends at its first failure or contact."""

from typing import Any, NamedTuple

import numpy as np

from . import sensors, timed
from . import world as w
from .geometry import direction, gaps, least, length, unit
from .plant import INSTANTS, at_end, held, moving_part, rates
from .situation import SCANS

SOLVED, OBSTRUCTED = 0, 5
KINDS = "breach", "not ok", "no brake", "crawl", "disagreement", "refuted"
_CRAWL = 0.25  # of the commanded speed
_FORESIGHT, _FAR = 12, 99.0  # holds, and metres


class Failure(NamedTuple):
    kind: str
    text: str
    genes: Any = None
    hold: int = 0
    call: Any = None


class Judge:
    def __init__(self, episodes):
        self.episodes, self.world, self.situation = (
            episodes,
            episodes.world,
            episodes.world.situation,
        )
        shape = episodes.start.shape[:2]
        self.alive, self.trusted = np.ones(shape[0], bool), np.zeros(shape, bool)
        self.slow, self.last, self.visible = np.zeros(shape), 0.0, False
        self.failures, self.calls, self.ok = {}, 0, 0
        # By promise and episode: the least gap, and the least that its rate of closing foretold.
        self.least, self.foretold = {}, {}

    def watch(self, hold):
        if hold.number == 0:  # No guarantee covers a start outside the safe set.
            roomy = self.episodes.gap(hold.state.pose) > 2 * self.world.berth
            roomy &= timed.gap(self.world, 0.0, hold.state.pose, 0.0) > 2 * self.world.berth
            self.alive &= np.all((hold.status == SOLVED) | roomy, 1)
        self.calls += self.alive.sum() * self.world.robots
        self.ok += (hold.status[self.alive] == SOLVED).sum()
        touches = self._breaches(hold)
        self._statuses(hold)
        self._brakes(hold)
        self._crawls(hold)
        self.alive &= ~touches
        self.last = hold.u

    def _fail(self, kind, where, hold, text):
        """`text` takes the indices of the episode and the robot."""
        where = where & self.alive[:, None]
        if where.any() and kind not in self.failures:
            at = tuple(np.argwhere(where)[0])
            genes, call = self.episodes.genes[at[0]], hold.call.rows(at[0])
            self.failures[kind] = Failure(kind, text(at), genes, hold.number, call)
        self.alive &= ~where.any(1)

    def _breaches(self, hold):
        world, ok = self.world, hold.status == SOLVED
        shares = np.arange(1, INSTANTS + 1) / INSTANTS
        centres = sensors.between(world, hold.things, hold.later, shares)
        found = gaps(world, hold.path.pose, hold.things._replace(centre=centres))
        if self.situation.constraint in ("approach", "lead", "door", "zone"):
            times = world.dt * (hold.number + shares[:, None, None])
            speeds = length(rates(world, hold.path.pose, hold.path.v))
            found["timed"] = timed.gap(world, times, hold.path.pose, speeds)
        touches = np.any(least(found) < 0, (0, 2))
        # A command that is lost leaves on one that was tested against what was seen before.
        self.trusted &= np.all(hold.visible == self.visible, -1)
        self.trusted, self.visible = np.where(hold.lost, self.trusted, ok), hold.visible
        if "things" in found:
            counts = hold.visible & (self.trusted & self._may_be_blamed(hold.path))[..., None]
            found["things"] = np.where(counts, found["things"], _FAR).min(-1)
        rounding = 64 * np.finfo(world.dtype).eps
        found["speed"] = 1 + rounding - world.speed_used(hold.path.v)
        found["input"] = 1 + rounding - world.input_used(hold.u)[None]
        for name, gap in found.items():
            # Walls and limits hold while a call is obstructed, too.
            binds = ok | ((hold.status == OBSTRUCTED) & (name in ("walls", "speed")))
            gap = np.where((binds | (name == "input")) & self.alive[:, None], gap, _FAR)
            soon, gap = gap[-1] + _FORESIGHT * np.minimum(gap[-1] - gap[0], 0), gap.min(0)
            self.least[name] = np.minimum(self.least.get(name, _FAR), gap.min(1))
            self.foretold[name] = np.minimum(self.foretold.get(name, _FAR), soon.min(1))

            def text(at, name=name, gap=gap):
                return f"{name}: broken by {-gap[at]:.2g} in a hold of status {hold.status[at]}"

            self._fail("breach", ~(gap >= 0), hold, text)
        return touches

    def _may_be_blamed(self, path):
        """Against a speed bound, the promise is to be at rest, as far as the world lets it."""
        world, sensor = self.world, self.situation.sensor
        is_passive = sensor == "movers" and self.situation.has("robot", "body")
        if sensor not in ("people", "swervers") and not is_passive:
            return True
        motion = rates(world, path.pose, path.v)
        speed = length(motion) + np.abs(motion[..., 2]) * length(w.FOOTPRINT)
        shaken = world.wind.max() + 0.15 * world.push.max() * (np.ptp(world.lags) > 0)
        wait = world.dt * (1 + world.delay + world.missed) + world.lags[1]
        return speed > 0.1 * world.dt * world.push.max() + 3 * shaken * wait + 12 * world.noise

    def _statuses(self, hold):
        """A thing that is seen late, moves, or is seen anew from each place may obstruct."""
        situation, gene = self.situation, self.episodes.gene
        surprises = situation.has("sighting") or situation.sensor in (*SCANS, "movers")
        surprises = surprises | (situation.has("misplaced") & (gene["jitter"] > 0.5))
        if situation.sensor == "swervers" and situation.has("misplaced"):  # That error turns too.
            surprises = True
        if situation.constraint == "door":  # It may shut on a robot that has come to rest in it.
            reach = w.DOOR_WIDTH + self.world.berth + length(hold.state.v) * self._stop_time(hold)
            surprises = surprises | (np.abs(hold.state.pose[..., 0] - w.DOOR) < reach)
        if situation.sensor in ("people", "swervers") and self.world.is_uncertain:
            # Undoing a push takes a speed, so no input keeps both a wall and the promise to rest.
            fixed = gaps(self.world, hold.state.pose, hold.things)
            del fixed["things"]
            surprises = surprises | (least(fixed) < self.world.berth)
        wrong = (hold.status != SOLVED) & ~(surprises & (hold.status == OBSTRUCTED))
        if situation.has("solver") and self.world.is_uncertain:  # Then the brake is not enough.
            self.alive &= ~wrong.any(1)
        self._fail("not ok", wrong, hold, lambda at: f"status {hold.status[at]}, within all bounds")

    def _stop_time(self, hold):
        world = self.world
        braking = 1 + length(hold.state.v) / world.push[0]
        return braking + world.dt * (world.delay + world.missed) + 3 * self.situation.is_paper

    def _brakes(self, hold):
        world, lag, state = self.world, self.episodes.lag, hold.state
        v = moving_part(world, state.v + lag * state.acting + world.dt * hold.pending.sum(2))
        moves = np.abs(v / world.push).max(-1) > world.dt * (1 + world.missed)
        way = unit(v / world.push)
        slowing = -np.sum(way * hold.u / world.push, -1)
        frames = [0.0]
        if self.situation.sensor == "movers" and not self.situation.has("robot", "body"):
            # A ball may brake in the frame of a thing that moves.
            frames += list(np.moveaxis(self.episodes.velocities * hold.visible[..., None], 2, 0))
            ways = unit(v[:, :, None] - self.episodes.velocities) * hold.visible[..., None]
            slowing = np.maximum(
                slowing, -np.sum(ways * (hold.u / world.push)[:, :, None], -1).min(-1)
            )
        idle = (hold.status != SOLVED) & moves & (slowing < 0.2)
        if self.situation.lag == "smoothing" or self.situation.wrapper == "jerk":
            idle &= np.sum(way * (hold.u - self.last), -1) >= 0  # It can only begin to brake.
        if (idle & self.alive[:, None]).any() and not self.situation.has("solver"):

            def ahead(*inputs):
                return np.max([self._ahead(hold, inputs, frame) for frame in frames], 0)

            gap, coasting = ahead(hold.u), ahead(0 * hold.u)
            if len(frames) > 1:  # Rest is no refuge from these, so the robot can be trapped.
                idle &= ahead() >= 0

            def text(at):
                status = hold.status[at]
                return f"status {status} brakes by {slowing[at]:.0%}, and ends {-gap[at]:.2g} deep"

            self._fail("no brake", idle & (gap < 0) & (gap <= coasting + 1e-9), hold, text)

    def _ahead(self, hold, inputs, frame):
        """The least gap to what is seen, if the robot then brakes to the velocity `frame`."""
        world, state, things, found = self.world, hold.state, hold.things, np.inf
        inputs, lag = [*np.moveaxis(hold.pending, 2, 0), *inputs], self.episodes.lag
        stop = int((world.top[0] / world.push[0] + 2 * lag.max()) / world.dt)
        for _ in range(world.delay + 1 + stop):
            brake = -moving_part(world, state.v + lag * state.acting - frame) / world.dt
            brake /= np.maximum(world.input_used(brake), 1)[..., None]
            path = held(world, state, inputs.pop(0) if inputs else brake, lag)
            things = things._replace(centre=things.centre + world.dt * self.episodes.velocities)
            each, state = gaps(world, path.pose, things), at_end(path)
            if "things" in each:
                each["things"] = np.where(hold.visible, each["things"], np.inf)
            found = np.minimum(found, least(each).min(0))
        return found

    def _crawls(self, hold):
        """On an errand, the way is clear if it keeps the berth for a stop and a metre more."""
        world, situation, every = self.world, self.situation, 4
        bars = situation.sensor in ("dark", "people", "movers", "swervers")
        bars |= situation.region == "blend"
        if hold.number % every or bars or situation.has("solver") or world.robots > 1:
            return
        pose, wanted = hold.state.pose, world.top[0] / 2
        way = direction(self.episodes.start[..., 2])
        speed = np.sum(rates(world, pose, hold.state.v)[..., :2] * way, -1)
        wait = wanted / world.push[0] + 2 * world.lags[1] + world.dt * (world.delay + world.missed)
        steps = np.linspace(0, 1 + wanted * wait, 24).reshape(-1, 1, 1, 1)
        ahead = pose + steps * np.concatenate([way, 0 * way[..., :1]], -1)
        clear = self.episodes.gap(ahead).min(0) > world.berth
        clear &= timed.gap(world, 0.0, ahead, wanted).min(0) > world.berth
        crawls = self.episodes.on_errand & clear & (speed < _CRAWL * wanted)
        self.slow = np.where(crawls, self.slow + every * world.dt, 0)

        def text(at):
            gap = self.episodes.gap(pose)[at]
            return f"{speed[at]:.2g} of {wanted:.2g} m/s, along a gap of {gap:.2g} m"

        self._fail("crawl", self.slow > 1 + 2 * wait, hold, text)
