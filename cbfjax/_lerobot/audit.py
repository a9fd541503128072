"""What a filter would have changed in a recording, where, and why."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from .._chunks import ChunkFilter
from .._progress import progress_bar
from .._status import Status
from .dataset import ACTION, STATE, Dataset, Episode
from .motors import Motors
from .relay import ChunkRelay, Guard, TargetRelay, Tick, World, relay_for

Worlds: TypeAlias = Callable[[int, float], World]  # of an episode's number, and the time in it

_FAR = "an action far outside its range"
_GLITCHES = 0.05  # the share of frames that may be far out before the units are blamed
_CHUNK_SECONDS = 1.0  # A new one is sent when half of the last is due.


class Change(NamedTuple):
    """Of one joint in one frame, in the data set's units."""

    episode: int
    frame: int
    joint: str
    recorded: float
    sent: float
    change: float
    reason: str
    ok: bool
    size: float  # in degrees or millimetres, to compare joints


class Audit(NamedTuple):
    episodes: int
    frames: int
    fps: float
    tolerance: float
    changes: list[Change]
    failures: dict[str, list[tuple[int, int]]]  # the episodes and frames that were not ok, by cause
    notes: list[str]


def audit(
    guard: Guard, dataset: Dataset, motors: Motors, worlds: Worlds, tolerance: float
) -> Audit:
    """Each episode starts at rest, from its first state. The actions go on as recorded."""
    episodes = _in_filter_order(dataset, motors)
    _check_values(episodes, motors)
    if isinstance(guard, ChunkFilter) and not math.isclose(guard.rate, dataset.fps, rel_tol=1e-3):
        raise ValueError(
            f"The data set has {dataset.fps:g} fps, but the ChunkFilter's rate is {guard.rate:g}."
        )
    relay = relay_for(guard, dataset.fps, motors.names, worlds(episodes[0].number, 0.0))
    frames = sum(len(one.actions) for one in episodes)
    notes = _notes(guard, episodes, motors, relay.delay)
    found = Audit(len(episodes), frames, dataset.fps, tolerance, [], {}, notes)
    with progress_bar(frames, "frame", shown=frames > 10_000) as bar:
        for number, actions, states in episodes:
            is_far = motors.are_far(actions).any(axis=1, keepdims=True)
            targets = np.where(is_far, np.nan, motors.to_axes(actions))
            relay.start(motors.to_axes(states[0]))
            world = (worlds(number, frame / dataset.fps) for frame in itertools.count())
            for frame, tick in enumerate(_ticks(relay, targets, world)):
                if tick.motion.status == Status.NOT_FINITE and is_far.any():
                    tick = tick._replace(reasons=[_FAR] * len(tick.reasons))
                _note(found, motors, (number, frame), actions[frame], tick)
            bar.update(len(actions))
    return found


def _note(
    found: Audit, motors: Motors, place: tuple[int, int], action: np.ndarray, tick: Tick
) -> None:
    if not (ok := tick.motion.status == Status.SOLVED):
        found.failures.setdefault(tick.reasons[0], []).append(place)
    sent, scales = motors.from_axes(tick.q), motors.scales
    change = np.where(np.isnan(tick.change), sent - action, tick.change / scales)
    sizes = np.abs(change * scales) / motors.fine
    for axis in np.flatnonzero(sizes > found.tolerance):
        if reason := tick.reasons[axis]:
            values = float(action[axis]), float(sent[axis]), float(change[axis])
            joint, size = motors.keys[axis], float(sizes[axis])
            found.changes.append(Change(*place, joint, *values, reason, ok, size))


def _ticks(
    relay: TargetRelay | ChunkRelay, targets: np.ndarray, worlds: Iterator[World]
) -> Iterator[Tick]:
    for frame, (target, world) in enumerate(zip(targets, worlds, strict=False)):
        if isinstance(relay, TargetRelay):
            yield relay.tick(target, world)
            continue
        length = min(max(round(_CHUNK_SECONDS * relay.rate), 2), relay.longest)
        if frame % (length // 2) == 0:
            relay.submit(targets[frame : frame + length], 0.0)
        yield relay.tick(world)


def _in_filter_order(dataset: Dataset, motors: Motors) -> list[Episode]:
    motors.check_keys(dataset.action_keys, f"The data set's {ACTION}", alone=True)
    motors.check_keys(dataset.state_keys, f"The data set's {STATE}", alone=False)
    asked = [dataset.action_keys.index(key) for key in motors.keys]
    seen = [dataset.state_keys.index(key) for key in motors.keys]
    return [
        one._replace(actions=one.actions[:, asked], states=one.states[:, seen])
        for one in dataset.episodes
    ]


def _check_values(episodes: list[Episode], motors: Motors) -> None:
    faults = []
    for number, actions, states in episodes:
        for name, values in (ACTION, actions), (STATE, states[:1]):
            if len(places := np.argwhere(~np.isfinite(values))):
                (frame, axis), value = places[0], values[tuple(places[0])]
                faults.append(
                    (number, f"frame {frame}, has {value} as {motors.keys[axis]} of {name}")
                )
    if faults:
        numbers = ", ".join(map(str, dict.fromkeys(number for number, _ in faults)))
        raise ValueError(
            f"Episode {faults[0][0]}, {faults[0][1]}. Choose --episodes without those that have "
            f"such values: {numbers}."
        )
    actions = np.concatenate([one.actions for one in episodes])
    if motors.are_far(actions).any(axis=1).mean() > _GLITCHES:
        raise ValueError(motors.mistake(actions, f"The data set's {ACTION}"))
    for number, _, states in episodes:
        if mistake := motors.mistake(states[0], f"The first {STATE} of episode {number}"):
            raise ValueError(mistake)


def _notes(guard: Guard, episodes: list[Episode], motors: Motors, delay: float) -> list[str]:
    notes, arm = [], ~motors.grippers
    sizes = np.abs(np.concatenate([one.actions for one in episodes])).max(axis=0)
    is_scaled = np.array([one.units != "radians" for one in motors.guarded])
    for part, name in (arm & is_scaled, "the arm"), (~arm & is_scaled, "the gripper"):
        if part.any() and 0 < sizes[part].max() <= math.tau:
            notes.append(
                f"No action of {name} is above {sizes[part].max():.3g}. If these are radians, the "
                "units are wrong, and so is this audit."
            )
    if motors.unguarded:
        notes.append(f"Not guarded: {', '.join(motors.unguarded)}.")
    if delay:
        notes.append(
            f"All that is sent is {1000 * delay:.3g} ms late, which is not counted as a change."
        )
    errors = np.abs(np.concatenate([one.states[1:] - one.actions[:-1] for one in episodes]))
    errors = np.where(np.isfinite(errors) & arm[None], errors, 0).max(axis=0, initial=0)
    covered = np.asarray(guard.tracking_error, float) / np.abs(motors.scales)
    excess = (errors - covered) * np.abs(motors.scales) / motors.fine
    if excess[axis := excess.argmax()] > 0.1:
        notes.append(
            f"The recorded {motors.keys[axis]} was up to {errors[axis]:.3g} from its last action, "
            f"and the filter's tracking_error covers {covered[axis]:.3g}."
        )
    return notes
