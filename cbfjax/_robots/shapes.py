"""Collision geometry as convex shapes that contain it."""

import functools
import io
import itertools
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from .._extras import import_extra
from .description import Shape, frozen

_SIDES = 48
_MOST_MESH_BYTES = 256 * 2**20
_LOOKS = {"bind_material", "instance_camera", "instance_light", "extra"} | {
    f"library_{name}" for name in ("materials", "effects", "images", "cameras", "lights")
}


def _placed(points: np.ndarray, frame: np.ndarray, radius: float = 0, slack: float = 0) -> Shape:
    return Shape(frozen(points @ frame[:3, :3].T + frame[:3, 3]), float(radius), float(slack))


def box(frame: np.ndarray, half_sizes: np.ndarray) -> Shape:
    return _placed(np.array([*itertools.product((-1, 1), repeat=3)]) * half_sizes, frame)


def capsule(frame: np.ndarray, radius: float, half_length: float = 0.0) -> Shape:
    return _placed(np.array([[0, 0, -half_length], [0, 0, half_length]]), frame, radius)


def cylinder(frame: np.ndarray, radius: float, half_length: float) -> Shape:
    outer, angles = radius / np.cos(np.pi / _SIDES), np.arange(_SIDES) * 2 * np.pi / _SIDES
    ends = (-half_length, half_length)
    points = [(outer * np.cos(a), outer * np.sin(a), z) for a in angles for z in ends]
    return _placed(np.array(points), frame, slack=outer - radius)


def ellipsoid(frame: np.ndarray, radii: np.ndarray) -> Shape:
    points = _around_unit_ball()
    return _placed(points * radii, frame, slack=(np.linalg.norm(points[0]) - 1) * max(radii))


@functools.cache
def _around_unit_ball() -> np.ndarray:
    z, angles = np.linspace(-0.996, 0.996, 250), np.arange(250) * np.pi * (3 - 5**0.5)
    points = np.c_[np.sqrt(1 - z**2) * np.cos(angles), np.sqrt(1 - z**2) * np.sin(angles), z]
    return points / -ConvexHull(points).equations[:, 3].max()


def hull(frame: np.ndarray, points: np.ndarray) -> Shape:
    points = np.unique(np.asarray(points, float), axis=0)
    try:
        return _placed(points[ConvexHull(points).vertices], frame)
    except QhullError:  # it is flat
        return _placed(points, frame)


def read_mesh(path: Path, frame: np.ndarray) -> Shape:
    """The convex hull, which is what MuJoCo collides with, or the reason that there is none."""
    if not path.is_file():
        return Shape(problem=f"its mesh {path} is missing")
    if path.stat().st_size > _MOST_MESH_BYTES:
        return Shape(problem=f"its mesh {path} is over the limit of {_MOST_MESH_BYTES >> 20} MB")
    try:
        if path.suffix.lower() == ".dae":
            points = _collada_points(path)
        else:
            trimesh = import_extra("trimesh", "urdf")
            points = np.asarray(trimesh.load(path, force="mesh", skip_materials=True).vertices)
    except Exception as error:  # each reader fails in its own way
        return Shape(problem=f"its mesh {path} could not be read ({type(error).__name__}: {error})")
    if not len(points) or not np.isfinite(points).all():
        return Shape(problem=f"its mesh {path} is empty or damaged")
    return hull(frame, points)


def _collada_points(path: Path) -> np.ndarray:
    """In metres. A lenient reader drops a part whose material is broken, so the looks are taken
    out first, and then any fault is an error."""
    root = ElementTree.parse(path).getroot()
    for element in list(root.iter()):
        element[:] = [child for child in element if child.tag.rpartition("}")[2] not in _LOOKS]
    if root.find(".//{*}instance_controller") is not None:
        raise ValueError("it has a skinned part")
    file = import_extra("collada", "urdf").Collada(io.BytesIO(ElementTree.tostring(root)))
    parts = [part for shape in file.scene.objects("geometry") for part in shape.primitives()]
    points = [part.vertex[np.unique(part.vertex_index)] for part in parts if len(part)]
    return np.concatenate([np.zeros((0, 3)), *points]) * (file.assetInfo.unitmeter or 1)
