"""The hunt in a chunk filter: spoilt streams of chunks, a wall, a post and a person who chases.

The judge is NumPy, SciPy and shapely. It reads the filter's list of points, to see between samples.
"""

import collections
import dataclasses
import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy.interpolate import BSpline

import cbfjax as cj
from cbfjax._chunks.playback import Playback

from .geometry import Boxes, depth, length, unit

CHOICES = dict(
    limits=("box", "ball", "polytope"),
    region=("room", "corner"),
    body=("ball", "arm"),
    scale=(1.0, 1e3, 1e-3),
    precision=("float64", "float32"),
    dt=(1 / 30, 0.1, 0.01, 0.002),
    rate=(30.0, 10.0, 120.0),
    error=(0.0, 0.01),
    person=("speed", "acceleration"),
)
STREAMS = "smooth", "noisy", "jumps", "spikes", "lost", "late", "replanned", "single"
OUTLINES = dict(
    room=np.array([[-2, -2], [2, -2], [2, 2], [-2, 2.0]]),
    corner=np.array([[-2, -2], [2, -2], [2, 0.8], [0.8, 0.8], [0.8, 2], [-2, 2.0]]),
)
TOP, PUSH, RADIUS, PERSON, WALK, SECONDS = 2.0, 8.0, 0.1, 0.15, 0.8, 4.0
HOME = np.array([-1.0, -1.0])
POST = Boxes(np.array([0.9, 0.2]), np.array([0.25, 0.02]), np.array(0.4), np.array(0.0))


@dataclasses.dataclass(frozen=True)
class Setting:
    limits: str = "box"
    region: str = "room"
    body: str = "ball"
    scale: float = 1.0
    precision: str = "float64"
    dt: float = 1 / 30
    rate: float = 30.0
    error: float = 0.0
    person: str = "speed"

    def points(self, q, xp=np):
        """The centres of the body's discs, for q in metres or radians."""
        if self.body == "ball":
            return q[..., None, :]
        angles = xp.cumsum(q, axis=-1)
        return 0.6 * xp.cumsum(xp.stack([xp.cos(angles), xp.sin(angles)], -1), axis=-2)

    def gauge(self, w):
        if self.limits == "ball":
            return length(w)
        return np.abs(w).max(-1) if self.limits == "box" else np.abs(w).sum(-1)

    def limit(self, size):
        if self.limits == "polytope":
            return cj.Polytope([[1, 1], [1, -1], [-1, 1], [-1, -1]], [size] * 4)
        return cj.Ball(size) if self.limits == "ball" else cj.Box(-size, size)

    def seen(self, centre, velocity):
        k, where = self.scale, dict(centres=self.scale * centre[None], radii=self.scale * PERSON)
        if self.person == "speed":
            return where | dict(speed=k * WALK)
        return where | dict(velocities=k * velocity[None], acceleration=k * 2 * WALK)

    def step(self):
        k, body = self.scale, cj.Body.ball(self.scale * RADIUS)
        if self.body == "arm":
            body = cj.Body(lambda q: k * self.points(q / k, jnp), k * RADIUS, curvature=2.4 / k)
        post = cj.Obstacles.boxes(k * POST.centre[None], k * POST.half, POST.angle)
        region, avoid = cj.Region.from_polygon(k * OUTLINES[self.region]), cj.constraints.Avoid
        limits = self.limit(k * TOP), self.limit(0.9 * k * PUSH), [avoid(body, post)]
        safe_set = cj.SafeSet(region, 1 / self.dt, 0.004 * k / self.dt, *limits)
        system = cj.systems.DoubleIntegrator(2)
        filt = cj.SafetyFilter(system, safe_set, self.limit(k * PUSH), self.dt)
        follower = cj.ChunkFilter(filt, self.rate, k * self.error, longest=256)
        return cj.compile(follower, obstacles=self.seen(HOME, HOME))


def stream(kind, setting, rng):
    """`chunk(t, q) -> (points, age)`, and the seconds between two chunks."""
    turns, sizes = rng.uniform(0.5, 4, (3, 2)), rng.normal(size=(3, 2))
    count = 1 if kind == "single" else int(rng.uniform(0.3, 1.2) * setting.rate) + 1

    def chunk(t, q):
        age = rng.uniform(0, 0.2) * (kind == "late")
        times = max(t - age, 0) + np.arange(count)[:, None, None] / setting.rate
        points = HOME + np.sum(np.abs(sizes) * (1 - np.cos(turns * times)) / 2, axis=1)
        if kind == "replanned":
            points = q + np.linspace(0, 1, count)[:, None] * (rng.uniform(-2.5, 2.5, 2) - q)
        if kind == "jumps":
            points[rng.integers(count) :] += rng.normal(size=2) * 10 ** rng.uniform(-2, 0.5)
        if kind in ("spikes", "lost") and rng.random() < 0.5:
            spike = rng.normal(size=2) * 10 ** rng.uniform(-1, 6)
            points[rng.integers(count)] += np.nan if kind == "lost" else spike
        return points + rng.normal(size=points.shape) * 0.005 * (kind == "noisy"), age

    return chunk, max(count * rng.uniform(0.2, 1.1), 1) / setting.rate


def way(before, after):
    """Positions along the hold between two states, by SciPy."""
    old, new = Playback.of(before, 2), Playback.of(after, 2)
    restarts = (old.mode, old.seam) != (new.mode, new.seam)
    places = np.linspace(
        0 if restarts else old.segment + old.s, new.segment + new.s, 9, dtype=float
    )
    near = new.points[(first := int(places[0])) : int(places[-1]) + 5].astype(float)
    return BSpline(np.arange(len(near) + 4.0) - 3, near, 3)(places - first)


def episode(setting, step, kind, seed):
    """The kinds of failure, each with its first time; and the calls that were judged."""
    rng, k, dt, found = np.random.default_rng(seed), setting.scale, setting.dt, {}
    tolerance = 1e-9 if setting.precision == "float64" else 3e-6
    (chunk, every), chases = stream(kind, setting, rng), rng.random() < 0.6
    x, person, walking = np.r_[HOME, 0, 0], 3 * unit(rng.normal(size=2)), np.zeros(2)
    state, due, is_sound, rows = step.start(k * x), 0.0, True, []
    for t in np.arange(0, SECONDS, dt):
        if t >= due:
            (points, age), due = chunk(t, x[:2]), due + every
            state, is_sound = step.submit(state, k * points, age), np.isfinite(points).all()
        out = step(state, setting.seen(person, walking))
        aim = chases * WALK * unit(setting.points(x[:2])[-1] - person)
        if setting.person == "acceleration":
            change = aim - walking
            change *= min(1, 2 * WALK * dt / max(length(change), 1e-12))
            aim, walking = walking + change / 2, walking + change
        person = person + dt * aim
        rows.append((x, x := out.x / k, way(state, out.state) / k, person, out.status, is_sound))
        state = out.state
    before, after, ways, people, statuses, sound = map(np.array, zip(*rows, strict=True))

    def fails(name, where):
        if where.any():
            found[name] = dt * int(np.argmax(where))

    erring = ways[:, :, None] + setting.error * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    discs = setting.points(erring).reshape(len(ways), -1, 2)
    walls = depth(OUTLINES[setting.region], erring.reshape(-1, 2)).reshape(len(ways), -1).min(1)
    fails("breach", np.minimum(walls, POST.to(discs) - RADIUS) < -tolerance)
    gaps = length(setting.points(erring[:, -1]) - people[:, None, None]).min((1, 2))
    moves = setting.gauge(after[:, 2:]) > 0.05 * PUSH * dt
    fails("touches in motion", moves & (gaps < RADIUS + PERSON - tolerance))
    fails("too fast", ~(setting.gauge(after[:, 2:]) <= TOP * (1 + tolerance)))
    pushes = after[:, 2:] - before[:, 2:], (after - before)[:, :2] * 2 / dt - 2 * before[:, 2:]
    most = PUSH * dt * (1 + 100 * tolerance)
    fails("too hard", (setting.gauge(pushes[0]) > most + 10 * tolerance))
    fails("jumps", setting.gauge(pushes[1]) > most + 2 * tolerance / dt)
    fails("off the path", length(ways[:, -1] - after[:, :2]) > 100 * tolerance)
    fails("not ok", (statuses != 0) == sound)

    # With the person gone, it must be able to go back the way that it came.
    back = after[::-1, :2][:: max(round(1 / setting.rate / dt), 1)][: int(setting.rate / 2)]
    if length(back - back[0]).max() > 0.05 and not setting.gauge(after[-1, 2:]):
        state, least = step.submit(state, k * back), np.inf
        for _ in np.arange(0, 3, dt):
            state, least = (out := step(state)).state, min(least, length(out.x[:2] / k - back[-1]))
        fails("stuck", np.array([length(out.x[:2] / k - back[0]) < 0.01 < least]))
    return found, len(rows), length(np.diff(after[:, :2], axis=0)).sum()


def trial(setting, seeds):
    """The failures as {kind: (stream, seed, time)}, the calls, and the mean distance travelled."""
    failures, calls, distances = {}, 0, []
    with jax.enable_x64(setting.precision == "float64"):
        step = setting.step()
        for seed in seeds:
            found, count, distance = episode(setting, step, kind := STREAMS[seed % 8], seed)
            failures = {name: (kind, seed, t) for name, t in found.items()} | failures
            calls, distances = calls + count, [*distances, distance]
    return failures, calls, np.mean(distances)


def hunt_chunks(seed, minutes):
    rng, end, totals = np.random.default_rng(seed), time.monotonic() + 60 * minutes, []
    kinds = collections.Counter()
    while time.monotonic() < end:
        setting = Setting(**{name: own[rng.integers(len(own))] for name, own in CHOICES.items()})
        first = int(rng.integers(10**6))
        failures, calls, distance = trial(setting, range(first, first + 48))
        print(
            f"{setting}: {calls:,} calls, {distance:.1f} m a run; {failures or 'clean'}", flush=True
        )
        kinds.update(failures.keys())
        totals.append(calls)
        jax.clear_caches()
    print(
        f"{len(totals)} settings, {sum(totals):,} calls judged; failures: {dict(kinds) or 'none'}"
    )
    return not kinds
