"""On the host: a family of regulators about one equilibrium, each with its terminal set."""

import dataclasses
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import cast
from .._limits import Limits
from .._linalg import matvec, norm
from .._sides import Sides
from .conditions import ABSENT
from .course import Course
from .equilibria import symmetries
from .flow import Flow
from .level_set import Linearised, clips_to_the_nearest, linearised, needs_of
from .regulator import Ramps, Regulator
from .task import Task

_RATES = np.geomspace(0.003, 0.1, 5)  # at which the cost's root must shrink, in a hold
_WEIGHTS = 0.1, 10.0  # of the states against the inputs
_QUICKEST = 0.6  # of any rate, in a hold
_HOME = 0.98  # of the way to the walls
_UNCAPPED = 6.0  # the logarithm of a cap, over the room to the limit, that is never reached


class Capped(NamedTuple):
    """A state with a limit, such as a lean, which the input reaches through so many integrals."""

    axis: int
    degree: int
    room: float


class Family(NamedTuple):
    """A member's genes are logarithms: of its rate, each state's weight, and two for each cap."""

    task: Task
    rest: np.ndarray
    trim: np.ndarray
    holds: int
    model: Linearised
    slides: np.ndarray
    inputs: Limits | None
    widths: np.ndarray
    authority: np.ndarray
    capped: list[Capped]

    @staticmethod
    def of(task: Task, rest: np.ndarray, trim: np.ndarray, holds: int) -> "Family":
        inputs, (lower, upper) = _unreserved(task.course, trim), _state_box(task, len(rest))
        model, slides = linearised(task.course.flow, rest, trim), symmetries(task, rest, trim)
        widths, rooms = (upper - lower) / 2, np.minimum(upper - rest, rest - lower)
        a, b, capped = model.rates[:, : len(rest)], model.rates[:, len(rest) :], []
        for axis in np.flatnonzero(np.isfinite(rooms) & (rooms > 0) & ~slides.any(axis=1)):
            reached = (np.any((np.linalg.matrix_power(a, k) @ b)[axis]) for k in range(len(rest)))
            if degree := next((k for k, is_so in enumerate(reached, start=1) if is_so), 0):
                capped.append(Capped(int(axis), degree, rooms[axis]))
        authority = _authority(inputs, trim, model, widths)
        return Family(task, rest, trim, holds, model, slides, inputs, widths, authority, capped)

    @property
    def starts(self) -> np.ndarray:
        caps = [_UNCAPPED, -0.1][: 1 + bool(self.capped)]
        return np.array(
            [
                [*np.log([rate, *[weight] * len(self.rest)]), *[-1.2, cap] * len(self.capped)]
                for rate, weight, cap in itertools.product(_RATES, _WEIGHTS, caps)
            ]
        )

    def regulator(self, genes: np.ndarray) -> Regulator | None:
        """None if it has no terminal set."""
        from scipy.linalg import solve_discrete_are

        model, size, flow = self.model, len(self.rest), self.task.course.flow
        rate, weights = np.clip(np.exp(genes[0]), 1e-4, _QUICKEST), np.exp(genes[1 : size + 1])
        # Scaled up by the rate, a stable loop of this system shrinks the true one's cost by it.
        a, b = model.a / (1 - rate), model.b * self.authority / (1 - rate)
        scales = _within_reach(model.a, b, min(1 / rate, self.holds))
        costs = np.diag(weights * (1 / self.widths**2 + 1 / scales**2))
        try:
            p = solve_discrete_are(a, b, costs, np.eye(len(self.trim)))
            metric = np.linalg.cholesky(p).T
            nearest = np.linalg.solve(self.slides.T @ p @ self.slides, self.slides.T @ p)
        except (np.linalg.LinAlgError, ValueError):
            return None
        sliding = self.slides @ nearest
        gain = np.linalg.solve(np.eye(len(self.trim)) + b.T @ p @ b, b.T @ p @ a)
        gain = self.authority[:, None] * gain
        needs = needs_of(model, sliding, gain, metric, self.trim, self.inputs)
        if not needs.contraction < 1:
            return None
        # What is not linear gets half of the rate, and half as much room again.
        kept, more = (0.99, 1.01) if flow.is_linear else (0.5, 1.5)
        contraction = 1 - kept * (1 - needs.contraction)
        reach = more * needs.reach(contraction)
        caps = self._caps(genes[size + 1 :].reshape(-1, 2), gain)
        radii = [needs.radius, *self.widths / np.maximum(reach, 1e-300)]
        if caps is not None:
            pulls = np.linalg.norm(caps.normals @ np.linalg.inv(metric), axis=1)
            radii += [*caps.thresholds / np.maximum(pulls, 1e-300)]
        radius = 0.99 * min(radii)
        pull = 1.01 * radius * np.linalg.norm(sliding @ np.linalg.inv(metric), axis=1)
        places = self.rest, self.trim, sliding, self._home(sliding, gain, metric), pull
        parts = gain, metric / radius, reach * radius, contraction, self.authority
        one = Regulator(*places, *parts, self.holds, caps)  # type: ignore[arg-type]
        if not (share := 1.0 if flow.is_linear else _share_that_contracts(flow, one)):
            return None
        one = dataclasses.replace(one, metric=one.metric / share, reach=one.reach * share)
        return jax.device_put(jax.tree.map(lambda leaf: np.asarray(leaf, self.task.dtype), one))  # type: ignore[no-any-return]

    def _home(self, sliding: np.ndarray, gain: np.ndarray, metric: np.ndarray) -> np.ndarray:
        """Inside the walls, so that a steady push and a start outside are both answered."""
        (lower, upper), model = _state_box(self.task, len(self.rest)), self.model
        rooms, reserve = np.minimum(upper - self.rest, self.rest - lower), self.task.course.reserve
        steady = np.linalg.solve(np.eye(len(rooms)) - model.a + model.b @ gain, model.b)
        home = np.maximum(_HOME * rooms - np.abs(sliding @ steady) @ np.asarray(reserve), 0)
        alone = self.slides[:, np.count_nonzero(self.slides, axis=0) == 1]
        is_clipped = alone.any(axis=1) & (rooms > 0.9 * self.widths) & np.isfinite(rooms)
        if not (np.any(reserve) or clips_to_the_nearest(sliding, metric, is_clipped, 1e-9)):
            is_clipped[:] = False
        return np.where(is_clipped, home, ABSENT)

    def _caps(self, genes: np.ndarray, gain: np.ndarray) -> Ramps | None:
        """Each cuts the input back, so that its state nears the cap no faster than a lag would."""
        size, dt = len(self.rest), self.task.course.flow.dt
        a, b, found = self.model.rates[:, :size], self.model.rates[:, size:], []
        for (axis, degree, room), (quickness, share) in zip(self.capped, genes, strict=True):
            rate = min(np.exp(quickness), _QUICKEST) / dt
            effect = (np.linalg.matrix_power(a, degree - 1) @ b)[axis] / rate**degree
            aim = np.linalg.matrix_power(a / rate + np.eye(size), degree)[axis] - effect @ gain
            undoing = effect * self.authority**2 / np.sum((effect * self.authority) ** 2)
            found.append((aim / room, np.exp(share), -undoing * room))
        return Ramps(*map(np.array, zip(*found, strict=True))) if found else None  # type: ignore[arg-type]


def _unreserved(course: Course, trim: np.ndarray) -> Limits | None:
    sides = Sides.of(course.inputs, len(trim))
    left = sides.less(sides.taken_by(np.asarray(course.reserve, float)))
    if not np.all(left.used(trim) < left.available):
        raise ValueError(
            f"The equilibrium takes the input {np.round(trim, 4).tolist()}, which leaves nothing "
            "of the limits. Widen them, or choose another with LQR(about=x)."
        )
    return left.as_limits() if len(left.available) else None


def _state_box(task: Task, size: int) -> tuple[np.ndarray, np.ndarray]:
    (lower, upper), (slowest, fastest) = task.region.bounds, task.bounds
    free = np.full(size - len(lower) - len(slowest), np.inf)
    return np.hstack([lower, -free, slowest]), np.hstack([upper, free, fastest])


def _authority(
    inputs: Limits | None, trim: np.ndarray, model: Linearised, widths: np.ndarray
) -> np.ndarray:
    """How far each input may go from the trim. One with no limit crosses the region in 30 holds."""
    axes = np.vstack([np.eye(len(trim)), -np.eye(len(trim))])
    room = Sides.of(inputs, len(trim)).share_within(np.tile(trim, (len(axes), 1)), axes)
    room = np.minimum(*np.split(room, 2))
    effects = [_within_reach(model.a, column[:, None], 30) / widths for column in model.b.T]
    return np.where(np.isfinite(room), room, 1 / np.maximum(np.max(effects, axis=1), 1e-12))


def _within_reach(a: np.ndarray, b: np.ndarray, holds: float) -> np.ndarray:
    """About how far inputs of unit size move each state, were the system not unstable."""
    a, total = a / max(1.0, np.abs(np.linalg.eigvals(a)).max()), np.zeros(len(a))
    for _ in range(int(holds) + len(a)):
        total, b = total + np.abs(b).sum(axis=1), a @ b
    return np.where(total > 0, total, 1)


def _share_that_contracts(flow: Flow, one: Regulator) -> float:
    """Of the level set, by samples on ever smaller shells. It is 0 if there is none."""
    shares = 0.8 ** np.arange(24)
    turns = np.random.default_rng(0).normal(size=(128, len(one.rest)))
    ways = np.linalg.solve(np.asarray(one.metric, float), turns.T).T
    ways /= np.linalg.norm(ways @ np.asarray(one.metric).T, axis=1, keepdims=True)
    shells = jnp.asarray(shares[:, None, None] * ways, float)
    after = np.asarray(_sizes_after(*cast((flow, one), float), shells))
    fails = ~(after.max(axis=1) <= float(one.contraction) * shares)
    # Rounding in the equilibrium shows on the smallest shells, so a run of good ones is enough.
    for number in range(len(shares) - 8):
        if not fails[number : number + 8].any():
            return float(shares[number + (number > 0)])
    return 0.0


@jax.jit
def _sizes_after(flow: Flow, one: Regulator, ways: Array) -> Array:
    def after(d: Array) -> Array:
        end = flow.hold(d.dtype)(one.rest + d, one.trim - matvec(one.gain, d)).end
        return norm(matvec(one.metric, end - one.rest))

    return jax.vmap(jax.vmap(after))(ways)
