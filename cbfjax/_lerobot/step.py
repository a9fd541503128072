"""The step for LeRobot's pipelines."""

import json
import os
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from .._extras import import_extra
from .._filter import SafetyFilter
from .._store import load_filter, save_filter
from .actions import ActionGuard, Report, Sense, Values
from .motors import Calibration, Joints
from .relay import Guard

if TYPE_CHECKING:
    from lerobot import processor
else:
    processor = import_extra("lerobot.processor", "lerobot")

Features = TypeVar("Features")
_LEFT_OUT = "a function, which is not saved"


class SafetyStep(processor.RobotActionProcessorStep):
    """Guards the joint positions in a LeRobot action. Put it last in the robot's action pipeline.

    It starts from the observed position, and again after `reset` or a pause. Keys that are no
    joints pass as they are. `report` says what became of the last action.

    Args:
        guard: a `SetpointFilter` for one action in each tick, a `ChunkFilter` for chunks, or the
            file that `save_filter` wrote.
        fps: how often the step is called. The filter's `dt` may be 1/fps or shorter.
        units: "degrees", "percent" for -100 to 100 of the calibrated range, or "radians". A motor
            whose name ends in "gripper" runs from 0 to 100 over its joint's range.
        joints: for each motor that needs any, the options `joint`, `sign`, `offset`, `units`,
            `range` and `guarded`. If the filter's axes have no names, list their motors in order.
        calibration: `robot.calibration` or its file, which gives "percent" its meaning.
        sense: a function of the observation that returns a dict with `obstacles`, `given` or both.
            Its first result must have room for all later ones.
        realtime: false in a simulator, where the clock on the wall says nothing of pauses.
    """

    __module__ = "cbfjax.lerobot"  # A saved pipeline imports the class by this name.

    def __init__(
        self,
        guard: Guard | SafetyFilter | str | os.PathLike[str] | Mapping[str, object],
        *,
        fps: float,
        units: str,
        joints: Joints | None = None,
        calibration: Calibration | None = None,
        sense: Sense | None = None,
        realtime: bool = True,
    ) -> None:
        if sense == _LEFT_OUT:
            raise ValueError(
                "This step was saved with a function that senses. Give it again, as "
                'overrides={"SafetyStep": {"sense": function}}.'
            )
        self._own = ActionGuard(
            _loaded(guard),
            fps=fps,
            units=units,
            joints=joints,
            calibration=calibration,
            sense=sense,
            realtime=realtime,
        )

    @property
    def report(self) -> Report | None:
        """Of the last action: `ok`, `problem`, `change`, `reasons`, `clearance` and `nearest`."""
        return self._own.report

    def prepare(self, observation: Values) -> None:
        """Compile now. A step with `sense` otherwise does so at its first action."""
        self._own.prepare(observation)

    def submit(self, chunk: Values, age: float = 0.0) -> None:
        """Play `chunk`, a column for each joint, from the next tick. Any thread may call this.

        Args:
            age: the seconds since its first point was due, if it comes late.
        """
        self._own.submit(chunk, age)

    def action(self, action: Values) -> dict[str, object]:
        return self._own(action, self.transition.get(processor.TransitionKey.OBSERVATION))

    def reset(self) -> None:
        self._own.reset()

    def transform_features(self, features: Features) -> Features:
        return features

    def get_config(self) -> dict[str, object]:
        own = self._own
        with tempfile.TemporaryDirectory() as folder:
            save_filter(own.guard, path := Path(folder, "filter.json"))
            guard = json.loads(path.read_text(encoding="utf-8"))
        return {
            "fps": own.fps,
            "units": own.motors.units,
            "joints": own.motors.joints,
            "calibration": own.motors.calibration,
            "sense": None if own.sense is None else _LEFT_OUT,
            "realtime": own.realtime,
            "guard": guard,
        }

    def __repr__(self) -> str:
        own = self._own
        return f"SafetyStep({own.guard!r}, fps={own.fps:g}, units={own.motors.units!r})"


def _loaded(guard: object) -> object:
    if isinstance(guard, str | os.PathLike):
        return load_filter(guard)
    if not isinstance(guard, Mapping):
        return guard
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "filter.json")).write_text(json.dumps(guard), encoding="utf-8")
        try:
            return load_filter(path)
        except ValueError as error:
            raise ValueError(
                f"{str(error).replace(str(path), 'The saved filter')} For a filter with your own "
                'code, pass overrides={"SafetyStep": {"guard": guard}}.'
            ) from None
