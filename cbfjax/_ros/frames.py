"""The tree of frames that tf publishes, with the latest transform of each."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

_MOST_TILT = np.radians(5)


class Mount(NamedTuple):
    """Where a level frame lies in another."""

    pose: np.ndarray
    is_upside_down: bool = False


def named(frame: str) -> str:
    return frame.lstrip("/")


class Frames:
    def __init__(self) -> None:
        self.parents: dict[str, tuple[str, np.ndarray]] = {}

    def add(
        self, parent: str, child: str, translation: Sequence[float], quaternion: Sequence[float]
    ) -> None:
        """The quaternion is (x, y, z, w). As in tf, a transform that is not sound is ignored."""
        if np.isfinite([*translation, *quaternion]).all() and np.any(quaternion):
            matrix = np.eye(4)
            matrix[:3] = np.c_[Rotation.from_quat(quaternion).as_matrix(), translation]
            self.parents[named(child)] = named(parent), matrix

    def mount(self, frame: str, base: str) -> Mount | None:
        """None if nothing joins the two."""
        own, other = self._ancestors(named(frame)), self._ancestors(named(base))
        common = next((name for name in own if name in other), None)
        if common is None:
            return None
        matrix = np.linalg.solve(other[common], own[common])
        if abs(matrix[2, 2]) < np.cos(_MOST_TILT):
            raise ValueError(f"tf says that {frame!r} is not level with {base!r}")
        yaw = np.arctan2(matrix[1, 0], matrix[0, 0])
        return Mount(np.append(matrix[:2, 3], yaw), bool(matrix[2, 2] < 0))

    def _ancestors(self, frame: str) -> dict[str, np.ndarray]:
        """The frame's pose in itself and in each frame above it."""
        found, matrix = {}, np.eye(4)
        while frame not in found:
            found[frame] = matrix
            frame, step = self.parents.get(frame, (frame, np.eye(4)))
            matrix = step @ matrix
        return found
