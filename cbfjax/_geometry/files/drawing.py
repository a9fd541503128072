"""What the readers are asked for, and what they return."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from ..frame import Frame

# An "area" is allowed or forbidden as the caller says. The "allowed" ones are joined, while a
# vehicle must be inside every "fence". An "unrestricted" zone says that it forbids nothing.
Role = Literal["area", "allowed", "fence", "forbidden", "unrestricted"]


class Options(NamedTuple):
    """The arguments of `Region.load`."""

    units: str | None = None
    frame: Frame | None = None
    margin: float = 0.0
    radius: float = 0.0
    keep_out: bool = False
    crs: str | int | None = None
    heights: tuple[float, float] | None = None
    block_unknown: bool | None = None
    smooth: float | None = None
    allow: Sequence[str] = ()
    forbid: Sequence[str] = ()
    ignore: Sequence[str] = ()


class Zone(NamedTuple):
    """Rings (k, 2) with the outline first, or one point with a radius in metres."""

    name: str
    rings: list[np.ndarray]
    role: Role = "area"
    radius: float | None = None
    crs: str | None = None
    # Height limits in the file's words, and as metres above ground if the format defines them.
    # A limit that is measured from sea level is NaN.
    limits: str = ""
    band: tuple[float, float] | None = None
    # Whether the role comes from a label, and not from the format.
    marked: bool = False
    # Its title, and each attribute as "key=value".
    labels: tuple[str, ...] = ()
    # How far its edges may be from the arcs that they stand for, in its own coordinates.
    gap: float = 0.0


@dataclasses.dataclass
class Drawing:
    """Zones in the file's coordinates, with everything in the file that is not one."""

    units: str | None = None
    zones: list[Zone] = dataclasses.field(default_factory=list)
    skipped: list[str] = dataclasses.field(default_factory=list)
    notes: list[str] = dataclasses.field(default_factory=list)
    # Whether the units are only what the format's standard says.
    assumed: bool = False
    # Whether an edge may be meant as the shortest line on Earth, and not as straight in degrees.
    geodesic: bool = False


def plain(word: object) -> str:
    """A key or a label, without the spelling that varies between programs."""
    return re.sub(r"[^a-z0-9]", "", str(word).lower())


def listed(names: list[str]) -> str:
    return ", ".join(names[:20]) + (f" and {len(names) - 20:,} more" if len(names) > 20 else "")


def as_radius(name: str, value: Any) -> float:
    try:
        radius = np.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError):
        radius = np.nan
    if not 0 < radius < 1e7:
        raise ValueError(
            f"the radius of {name} must be a positive number of metres; got {value!r:.40}"
        )
    return radius
