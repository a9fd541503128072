"""A situation's numbers, in metres and seconds, about a corner of the yard.

They are drawn whether or not a feature uses them, so dropping one feature changes no other.
"""

import numpy as np

SIZE = np.array([10.0, 8.0])
RADIUS, HANDLE, FOOTPRINT = 0.2, 0.3, np.array([0.35, 0.2])
POSTS, POST = np.array([[2.5, 2.0], [7.0, 3.0]]), 0.3
PIT, PIT_RADIUS, DIAGONAL = np.array([4.0, 1.5]), 0.5, 13.0
WALKING, WHEELBASE, TRACK, SPREAD = 0.8, 0.6, 0.4, 0.1
DOCKING, NEARING = 0.6, 0.5  # the speed limit at the pit, and its rise with the distance
ZONE, ZONE_SPEED = np.array([[3.0, 2.5], [7.5, 3.5], [4.0, 6.0]]), 0.45
LEAD, LEAD_SPEED, LEAD_BRAKES, LEAD_BRAKING, HEADWAY = 5.0, 1.0, 2.5, 1.5, 0.4
DOOR, DOOR_WIDTH, DOOR_PERIOD, DOOR_PHASE = 6.0, 0.05, 4.0, 0.013
SWERVING, CIRCLING = 1.2, 1.5  # a thing's acceleration, and its turn rate on a circle
MAX_RANGE, CELL = 6.0, 0.2
_NOTCHED = [[0, 0], [10, 0], [10, 8], [6.5, 8], [5.5, 4.5], [4.5, 8], [0, 8], [1.5, 5]]


class World:
    def __init__(self, situation):
        rng, has = np.random.default_rng(situation.seed), situation.has

        def between(low, high):
            return round(rng.uniform(low, high), 2)

        self.situation, self.dt = situation, float(rng.choice([0.04, 0.05, 0.1]))
        self.rolls, self.steers = has("robot"), situation.robot == "car"
        ragged = np.round(_NOTCHED + rng.uniform(-0.3, 0.3, (8, 2)), 2)
        self.outline = ragged if has("region") else SIZE * [[0, 0], [1, 0], [1, 1], [0, 1]]
        mass, push, turn = between(0.3, 30), between(2, 5), between(1, 4)
        # A slow robot has the thinnest margins, and a fast one the longest way to a stop.
        speed = between(*[(0.8, 1.2), (1.5, 2.5), (3, 4)][rng.integers(3)])
        self.mass = 1.0 if self.rolls else mass
        self.push = np.array([push, turn + (not self.steers) * 2 if self.rolls else push])
        self.top = np.array([speed / 1.5, 0.7 if self.steers else 2] if self.rolls else [speed] * 2)
        self.top = self.top.round(2)
        self.bottom = -self.top * [0.5 if self.rolls else 1, 1]
        self.strafes = situation.robot == "omni"
        if self.strafes:  # Sideways, it is a little weaker.
            self.push, self.top = (np.insert(one, 1, 0.8 * one[0]) for one in (self.push, self.top))
            self.bottom = -self.top
        self.axes = len(self.push)
        self.grip = round(0.5 * self.top[0] ** 2 / WHEELBASE, 2)

        self.wind = has("disturbance") * between(0.03, 0.1) * self.push
        self.noise = has("noise") * between(0.5, 2) * 1e-3
        self.misplaced = has("misplaced") * between(0.01, 0.05)
        self.delay = ("no", "one", "two").index(situation.delay)
        self.missed = has("missed") * int(rng.integers(1, 3))
        lag, middle = between(0.1, 0.55), between(0.15, 0.3)
        ranges = situation.lag in ("range", "measured")
        self.lags = np.round(
            [0.88 * middle, 1.12 * middle] if ranges else [has("lag") * lag] * 2, 3
        )
        self.tracking = (situation.wrapper == "tracking") * between(0.02, 0.15)
        self.angles = np.linspace(-np.pi, np.pi, rng.choice([36, 48, 72]), endpoint=False)
        self.robots = 3 if situation.wrapper == "fleet" else 1
        self.takes_velocity = situation.wrapper in ("setpoints", "tracking", "jerk")

        # From the judge's numbers to the filter's.
        self.metre = {"m": 1.0, "mm": 1e3, "km": 1e-3}[situation.units]
        self.origin = np.array(
            {"near": [0, 0], "far": [150, -900], "utm": [5e5, 4e6]}[situation.origin]
        )
        self.per_velocity = np.r_[[self.metre] * (self.axes - 1), 1 if self.rolls else self.metre]
        self.per_input = self.mass * self.per_velocity
        self.per_state = np.r_[self.metre, self.metre, [1] * self.rolls, self.per_velocity]
        self.zero = np.r_[self.placed(np.zeros(2)), np.zeros(self.axes + self.rolls)]
        self.dtype = np.float32 if has("precision") else np.float64

    def placed(self, points):
        return self.metre * (points + self.origin)

    @property
    def berth(self):
        """A gap so wide that no stated margin excuses a robot that will not drive along it."""
        has, push = self.situation.has, self.push[0]
        berth = 0.08 + 3 * self.misplaced + 2 * self.tracking + 0.1 * has("body")
        berth += 2 * CELL * (self.situation.sensor == "field") + 0.1 * self.situation.is_paper
        berth += 0.2 * (self.situation.wrapper == "jerk") + 1.5 * push * self.lags[1] ** 2
        return berth + 0.6 * self.is_uncertain

    @property
    def is_uncertain(self):
        """Whether the robot can end a hold elsewhere than the filter's model says."""
        has, exact = self.situation.has, self.situation.lag == "known" and not self.rolls
        return has("disturbance", "noise", "spread") or (has("lag") and not exact)

    @property
    def wheel(self):
        """The speed of the fastest wheel, by the size of each component of the velocity."""
        return np.r_[[1] * (self.axes - 1), TRACK / 2]

    def speed_used(self, v):
        """The largest share of a limit that each velocity takes."""
        if self.situation.has("limits") and not self.rolls:
            return np.linalg.norm(v, axis=-1) / self.top[0]
        used = np.maximum(v / self.top, v / self.bottom).max(-1)
        if self.situation.has("limits") and self.steers:
            return np.maximum(
                used, v[..., 0] ** 2 * np.abs(np.tan(v[..., 1])) / WHEELBASE / self.grip
            )
        if self.situation.has("limits"):
            return np.maximum(used, np.abs(v) @ self.wheel / self.top[0])
        return used

    def input_used(self, u):
        order = 2 if self.situation.has("limits") and not self.rolls else np.inf
        return np.linalg.norm(u / self.push, order, axis=-1)
