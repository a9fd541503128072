"""The last scan of each lidar, in the frame of the odometry, and whether a way is clear of them."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import shapely
from scipy import ndimage

from .._obstacles.beams import ERROR_CODES, Beams, Conventions, is_closed, read
from .._obstacles.scans import check_angles, outline, travel_cone
from .frames import Frames, Mount, named
from .monitor import Inputs
from .odometry import Odometry, placed, turned
from .outline import Outline
from .settings import BaseSettings
from .way import Shape, Way

_BINS, _SECTORS = 720, 90  # of directions: for what was seen, and for the filter
_BEARINGS = np.arange(_BINS) * math.tau / _BINS
_LEAST_GAP = 11  # bins: a narrower gap between two lidars' views is none
_MOST_LIDARS, _MOST_BEAMS = 8, 20_000
_UNLIMITED = 1e3  # m
_SMOOTHED = 5  # sectors, over which noise is averaged for the filter

_NEAR = "something is in the way (see uncertainty.obstacle_error and the footprint)"
_PERSON = "something could reach the base before it stops (see obstacle_speed)"
_GAP = "the way leads out of the lidars' view (see blind)"


class Sight(NamedTuple):
    stamp: float
    outline: Outline
    heading: float  # of the base; the next two are by direction from it
    seen: np.ndarray
    lost: np.ndarray
    advice: str  # on the parameter that bears on its lost beams


class Lidars:
    def __init__(self, settings: BaseSettings, shape: Shape, frames: Frames, error: float) -> None:
        self.settings, self.shape, self.frames, self.error = settings, shape, frames, error
        self.robot = shape.outline(np.zeros((2, 3)))
        self.sights: dict[str, Sight] = {}
        self.heard: set[str] = set()
        self.expected = [named(frame) for frame in settings.scan_frames]
        self.inputs = Inputs(
            settings.source_timeout,
            dict.fromkeys(map(_name, self.expected), "scan_topics and scan_frames"),
        )

    def hear(
        self,
        stamp: float,
        ranges: Sequence[float] | np.ndarray,
        angles: np.ndarray,
        limits: Sequence[float],
        frame: str,
        odometry: Odometry,
        base: str,
    ) -> None:
        frame, fault = named(frame), ""
        if stamp < odometry.jumped_at:
            return
        if frame not in self.heard and len(self.heard) == _MOST_LIDARS:
            self.inputs.hear("a scan", stamp, 0.0, f"comes from a lidar past the {_MOST_LIDARS}th")
            return
        if frame not in self.heard and len(self.heard) == 1 and self.settings.scan_pose:
            self.forget("may have been placed by scan_pose, which is for one lidar")
        self.heard.add(frame)
        try:
            if not odometry.history:
                raise ValueError("it came before any odometry")
            mount, pose = self._mount(frame, base), odometry.pose_at(stamp)
            self.sights[frame] = self._sight(stamp, ranges, angles, limits, mount, pose)
        except ValueError as error:
            fault = f"cannot be used: {str(error).rstrip('.')}"
        self.inputs.hear(_name(frame), stamp, 0.0, fault)

    def forget(self, why: str) -> None:
        for frame in self.sights:
            self.inputs.faults[_name(frame)] = why

    def problems(self, now: float) -> list[str]:
        silent = ["the scan has not been heard (see scan_topics)"] * (not self.inputs.faults)
        return self.inputs.problems(now) + silent

    def _mount(self, frame: str, base: str) -> Mount:
        settings = self.settings
        flipped = frame in map(named, settings.upside_down)
        if settings.scan_poses and frame in self.expected:
            poses = np.reshape(settings.scan_poses, (-1, 3))
            return Mount(poses[self.expected.index(frame)], flipped)
        is_alone = len(self.heard.union(self.expected)) == 1
        if settings.scan_pose and is_alone:
            return Mount(np.array(settings.scan_pose), flipped)
        if (mount := self.frames.mount(frame, base)) is None:
            wanted = "scan_pose" if is_alone else "scan_frames and scan_poses"
            raise ValueError(f"tf has no fixed pose for it on {base!r}, so set {wanted}")
        return Mount(mount.pose, mount.is_upside_down or flipped)

    def _sight(
        self,
        stamp: float,
        readings: Sequence[float] | np.ndarray,
        angles: np.ndarray,
        limits: Sequence[float],
        mount: Mount,
        pose: np.ndarray,
    ) -> Sight:
        ranges, (least, most) = np.asarray(readings, float), np.asarray(limits, float)
        if not 2 <= len(ranges) <= _MOST_BEAMS:
            raise ValueError(f"it must have 2 to {_MOST_BEAMS:,} beams")
        if not 0 <= least < most < np.inf:
            raise ValueError("it needs 0 <= range_min < range_max < inf")
        check_angles(angles)
        # From here on, the sensor's axes are the base's.
        angles = mount.pose[2] + (-angles if mount.is_upside_down else angles)
        robot, conventions = self.robot - mount.pose[:2], self.settings.conventions
        beams = read(ranges, angles, (least, most), conventions, robot)
        if not beams.hit.any():
            if not self.settings.allow_empty_scans:
                raise ValueError("no range is finite and off the robot (see allow_empty_scans)")
            beams = read(ranges, angles, (least, most), _trusting(conventions), robot)
        sensor = pose + turned(np.append(mount.pose[:2], 0), pose[2])
        starts, ends, _ = outline(beams, angles, most, sensor, True, len(ranges))
        seen, lost = _by_direction(beams, angles)
        advice = _advice(ranges[beams.lost], most) if lost.any() else ""
        return Sight(stamp, Outline.of(starts, ends), pose[2], seen, lost, advice)

    def objection(self, way: Way, heading: float, margin: float, now: float) -> str:
        """Why the way cannot be taken. Within the margin, it may come no nearer to an edge."""
        speed, margin = self.settings.obstacle_speed, margin + self.shape.radius + way.sag
        swept = functools.cache(lambda: shapely.STRtree(self.shape.swept(way.poses)))
        for sight in self.sights.values():
            wide = margin + speed * (max(now - sight.stamp, 0) + way.time)
            for edges in sight.outline.near(self.shape, way, wide):
                near, which = swept().query(edges, "dwithin", wide)
                if len(near) and speed:
                    return _PERSON
                if len(near) and self._nears(way, swept().geometries[which], edges[near], wide):
                    return _NEAR
        return self._unseen(way, heading) if np.abs(way.travel).max() > 1e-9 else ""

    def _nears(self, way: Way, hulls: np.ndarray, edges: np.ndarray, margin: float) -> bool:
        """Whether any hull enters the margin of its edge, or goes deeper than the base is now."""
        body = shapely.geometrycollections(self.shape.swept(way.poses[[0, 0]]))
        gaps = shapely.distance(body, edges)
        if gaps.max() > margin or gaps.min() <= self.shape.radius:
            return True
        return bool(np.any(shapely.distance(hulls, edges) < gaps - 1e-9))

    def _unseen(self, way: Way, heading: float) -> str:
        """A direction counts as seen if any lidar saw along it."""
        sights, bearing = self.sights.values(), math.atan2(*way.travel[::-1])
        if any(one.seen.all() for one in sights):
            return ""
        seen = np.any([np.roll(one.seen, _bin(one.heading)) for one in sights], axis=0)
        ahead = ~seen & (np.cos(_BEARINGS - bearing) > 1e-6)
        for one in sights:
            if np.any(ahead & np.roll(one.lost, _bin(one.heading))):
                return f"the way leads toward beams that say nothing ({one.advice})"
        if self.settings.blind:
            return ""
        gaps = ~np.any([one.seen | one.lost for one in sights], axis=0)
        narrowed = ndimage.minimum_filter1d(gaps, _LEAST_GAP, mode="wrap")
        gaps = ndimage.maximum_filter1d(narrowed, _LEAST_GAP, mode="wrap")
        offsets = _BEARINGS[np.roll(gaps, -_bin(bearing - heading))]
        if not len(offsets):
            return ""
        left, right = offsets[0], math.tau - offsets[-1]
        return "" if left and abs(left - right) / 2 <= travel_cone(left + right) else _GAP

    def around(self, pose: np.ndarray, now: float) -> dict[str, np.ndarray]:
        """All the scans as one from the base, of a fixed size, for the filter to steer by.

        No safety rests on it, so it gives back what the filter's discs stand out from the base.
        """
        sights, speed = self.sights.values(), self.settings.obstacle_speed
        corners = [one.outline.edges[:, 0] for one in sights]
        x, y = (np.concatenate([np.zeros((0, 2)), *corners]) - pose[:2]).T
        ranges = np.full(_SECTORS, _UNLIMITED)
        np.minimum.at(ranges, _bin(np.arctan2(y, x), _SECTORS), np.maximum(np.hypot(x, y), 1e-3))
        noise = self.error / 2
        smooth = ndimage.uniform_filter1d(ranges, _SMOOTHED, mode="wrap")
        ranges = np.clip(smooth, ranges - noise, ranges + noise)
        age = max((now - one.stamp for one in sights), default=0.0)
        ranges = np.maximum(ranges + self.shape.overshoot - speed * max(age, 0), 1e-3)
        return {"ranges": ranges, "pose": np.append(pose[:2], 0)}

    @property
    def example(self) -> dict[str, np.ndarray | float]:
        """The arguments of `Obstacles.scan` for what is `around`."""
        angles, speed = np.arange(_SECTORS) * math.tau / _SECTORS, self.settings.obstacle_speed
        return dict(ranges=np.ones(_SECTORS), angles=angles, max_range=2 * _UNLIMITED, speed=speed)

    def nearest(self, pose: np.ndarray) -> np.ndarray | None:
        """The point of the free space's outline that is nearest the base."""
        body = shapely.Polygon(placed(pose, self.robot))
        lines = [sight.outline.nearest(body) for sight in self.sights.values()]
        return np.array(min(lines, key=lambda line: line.length).coords[0]) if lines else None


def _name(frame: str) -> str:
    return f"the scan of {frame!r}" if frame else "the scan"


def _bin(angle: float | np.ndarray, count: int = _BINS) -> np.ndarray:
    return np.rint(angle * count / math.tau).astype(int) % count


def _trusting(conventions: Conventions) -> Conventions:
    meanings = {
        name: "free" for name, one in conventions._asdict().items() if one in ("wall", "checked")
    }
    return conventions._replace(**meanings)  # type: ignore[arg-type]


def _by_direction(beams: Beams, angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each bin, whether its nearest beam saw, and whether a beam was lost there."""
    step, count = (angles[-1] - angles[0]) / (len(angles) - 1), len(angles)
    places = np.rint(((_BEARINGS - angles[0]) * np.sign(step) % math.tau) / abs(step)).astype(int)
    in_view, nearest = (places < count) | is_closed(angles), np.minimum(places, count - 1)
    lost = in_view & beams.lost[nearest]
    lost[_bin(angles[beams.lost])] = True
    return in_view & ~beams.hidden[nearest] & ~lost, lost


def _advice(readings: np.ndarray, most: float) -> str:
    kinds = {
        "0: see zero_means": (readings >= 0) & (readings < ERROR_CODES),
        "NaN: see nan_means": np.isnan(readings),
        "+inf: see inf_means": readings == np.inf,
        "more than range_max: see beyond_means": np.isfinite(readings) & (readings > most),
    }
    found = next((text for text, where in kinds.items() if where.any()), None)
    return f"they read {found}, lidar and bridge" if found else "they are too near: see bridge"
