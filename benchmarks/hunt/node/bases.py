"""The bases that are driven, as scenarios, and a plant of NumPy and shapely for them."""

import functools
import tempfile
from pathlib import Path

import numpy as np
import shapely

import cbfjax as cj
from benchmarks.studies.sensors import ranges_to

DT, LAG, RADIUS = 0.05, 0.1, 0.2
FOOTPRINT = [[0.25, 0.17], [-0.25, 0.17], [-0.25, -0.17], [0.25, -0.17]]
_COMMON = """
version = 1
region = { lower = [-100, -100], upper = [100, 100] }
filter = { dt = 0.05, rule = "bounded" }
constraints = [{ kind = "avoid" }]
policy = { kind = "hostile", acceleration = 2.0 }
"""
BASES = {
    "drive": f"""
system = {{ kind = "differential_drive" }}
body = {{ footprint = {FOOTPRINT} }}
limits.inputs = {{ lower = [-1.5, -4.0], upper = [1.5, 4.0] }}
limits.velocity = {{ lower = [-0.4, -1.5], upper = [1.0, 1.5] }}
""",
    "omni": f"""
system = {{ kind = "omnidirectional" }}
body = {{ footprint = {FOOTPRINT} }}
limits.inputs = {{ lower = [-1.5, -1.5, -4.0], upper = [1.5, 1.5, 4.0] }}
limits.velocity = {{ lower = [-0.4, -0.5, -1.5], upper = [1.0, 0.5, 1.5] }}
""",
    "round": f"""
system = {{ kind = "double_integrator", n = 2 }}
body = {{ radius = {RADIUS} }}
limits = {{ inputs = {{ radius = 2.0 }}, velocity = {{ radius = 1.0 }} }}
""",
}


def scenario(base, lags=False):
    lag = f"lag = {LAG}, " * lags
    return f"{_COMMON}uncertainty = {{ obstacle_error = 0.03, {lag}design = true }}{BASES[base]}"


@functools.cache
def guard_of(base, lags=False):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "base.toml").write_text(scenario(base, lags))
        return cj.SetpointFilter(cj.load_scenario(path).filter)


def turn(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


class Floor:
    """A base among polygons and lines. It takes each twist exactly."""

    def __init__(self, things, pose=(0.0, 0.0, 0.0), base="drive"):
        self.pose, self.base, self.things = np.array(pose, float), base, []
        self.add(*things)

    def add(self, *things):
        self.things += things
        lines = [shapely.get_coordinates(one) for one in self.things]
        self.walls = np.concatenate([np.stack([one[:-1], one[1:]], axis=1) for one in lines])
        self.solid = shapely.union_all(self.things)

    def step(self, twist, seconds=DT, parts=2):
        """The least gap on the way."""
        least = np.inf
        for _ in range(parts):
            motion = twist * seconds / parts
            self.pose += [*turn(self.pose[2] + motion[2] / 2) @ motion[:2], motion[2]]
            least = min(least, self.gap)
        return least

    @property
    def gap(self):
        if self.base == "round":
            return max(self.solid.distance(shapely.Point(self.pose[:2])) - RADIUS, 0)
        return self.solid.distance(
            shapely.Polygon(self.pose[:2] + FOOTPRINT @ turn(self.pose[2]).T)
        )

    def ranges(self, lidar):
        place = self.pose[:2] + turn(self.pose[2]) @ lidar.pose[:2]
        return ranges_to(self.walls, place, self.pose[2] + lidar.pose[2] + lidar.angles)
