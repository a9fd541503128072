"""What differs between the episodes of one filter. Each is a row of genes, from 0 to 1."""

import numpy as np

from . import world as w
from .geometry import Boxes, direction, gaps, least
from .situation import SCANS

HOLDS, THINGS = 120, 3
_SIZES = dict(starts=9, things=5 * THINGS)
_SIZES |= dict.fromkeys(("errand", "target", "aim", "pace", "patience", "swerve", "fickle"), 1)
_SIZES |= dict.fromkeys(("sight", "lag", "loss", "gust", "mass", "jitter", "luck"), 1)
GENES, _ERRANDS = sum(_SIZES.values()), 0.15


class Episodes:
    """Arrays have the axes (episode, robot, ...), and a length of 1 where robots share them."""

    def __init__(self, world, genes):
        parts = np.split(genes, np.cumsum(list(_SIZES.values()))[:-1], axis=1)
        self.world, self.genes, self.gene = world, genes, dict(zip(_SIZES, parts, strict=True))
        self.on_errand = self.gene["errand"] < _ERRANDS
        self.things, self.velocities = self._things()
        self.start = self._start()
        # The ends of a range are the worst, so half of the episodes take one.
        share, heavy = (np.clip(2 * self.gene[name] - 0.5, 0, 1) for name in ("lag", "mass"))
        self.lag = (world.lags[0] + np.ptp(world.lags) * share)[..., None]
        self.gain = 1 / (1 + world.situation.has("spread") * w.SPREAD * (2 * heavy - 1))[..., None]
        late = world.situation.has("sighting") & ~self.on_errand
        self.sight = np.where(late, 3 * self.gene["sight"] ** 2, np.inf)

    def _things(self):
        sensor, genes = self.world.situation.sensor, self.gene["things"].reshape(-1, 1, THINGS, 5)
        centre, size, angle = w.SIZE * genes[..., :2], genes[..., 2:4], 2 * np.pi * genes[..., 4]
        moves = (sensor == "movers") * size[..., 1:] * direction(angle)
        if sensor in SCANS:  # Nothing so small that it fits between two beams.
            return Boxes(centre, 0.6 + 0.5 * size, angle, 0 * angle), moves
        if sensor == "boxes":
            return Boxes(centre, 0.02 + size**2, angle, 0 * angle), moves
        return Boxes(centre, 0 * size, angle, 0.02 + 0.6 * size[..., 0] ** 2), moves

    def _start(self):
        """At rest. An errand starts beside what is nearest, and heads along it."""
        genes = self.gene["starts"].reshape(-1, 3, 3)[:, : self.world.robots]
        pose = beside = genes * [*w.SIZE, 2 * np.pi]
        wanted = self.world.berth * (1.1 + 2 * self.gene["aim"] ** 2)
        for _ in range(2):
            gap, east, north = (self.gap(beside + 1e-4 * np.eye(3, k=-1)[k]) for k in range(3))
            away = np.arctan2(north - gap, east - gap)
            position = beside[..., :2] + (wanted - gap)[..., None] * direction(away)
            beside = np.concatenate([position, away[..., None] + np.pi / 2], -1)
        return np.where(self.on_errand[..., None], beside, pose)

    def gap(self, pose):
        return least(gaps(self.world, pose, self.things))

    @property
    def are_clear(self):
        return np.all(self.gap(self.start) > np.where(self.on_errand, self.world.berth, 0.3), 1)

    def luck(self):
        """Gaussian draws, by hold, that follow from an episode's genes alone."""
        seeds, shape = (1e9 * self.gene["luck"][:, 0]).astype(int), (HOLDS, self.world.robots, 10)
        return np.stack([np.random.default_rng(one).normal(size=shape) for one in seeds], 1)
