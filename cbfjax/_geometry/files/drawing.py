"""What the readers are asked for, and what they return."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from ..frame import Frame

# An "area" is allowed or forbidden as the caller says. The "allowed" ones are joined, while a
# vehicle must be inside every "fence". An "unrestricted" zone says that it forbids nothing.
Role = Literal["area", "allowed", "fence", "forbidden", "unrestricted"]

_ROLE_KEYS = re.compile(r"(zone|fence|geofence|area)?(type|kind|role|class|category)|restriction")
_ROLES: dict[Role, str] = {
    "forbidden": r"exclu(sion|de|ded)|keepout|no(fly|go)|nfz|prohibited|forbidden|restricted"
    r"|obstacle|reqauthori[sz]ation|conditional",
    "allowed": r"inclu(sion|de|ded)|keepin|allowed",
    "unrestricted": r"norestriction",
}
_HEIGHT_KEYS = re.compile(
    r"((min|max|lower|upper)(imum)?(alt|altitude|height|limit|z)|(alt|altitude|height|z)(min|max"
    r"|limit)|lower|upper|ceiling)(m|ft|agl|amsl)?"
)


class Options(NamedTuple):
    """The arguments of `Region.load`."""

    units: str | None = None
    frame: Frame | None = None
    margin: float = 0.0
    radius: float = 0.0
    keep_out: bool = False
    crs: Any = None
    heights: tuple[float, float] | None = None
    block_unknown: bool | None = None
    smooth: float | None = None


class Zone(NamedTuple):
    """Rings (k, 2) with the outline first, or one point with a radius in metres."""

    name: str
    rings: list[np.ndarray]
    role: Role = "area"
    radius: float | None = None
    crs: Any = None
    # Height limits in the file's words, and as metres above ground if the format defines them.
    # A limit that is measured from sea level is NaN.
    limits: str = ""
    band: tuple[float, float] | None = None
    # Whether the role comes from a label, and not from the format.
    marked: bool = False


@dataclasses.dataclass
class Drawing:
    """Zones in the file's coordinates, with everything in the file that is not one."""

    units: str | None = None
    zones: list[Zone] = dataclasses.field(default_factory=list)
    skipped: list[str] = dataclasses.field(default_factory=list)
    notes: list[str] = dataclasses.field(default_factory=list)
    # Whether the units are only what the format's standard says.
    assumed: bool = False


def plain(word: Any) -> str:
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


def described(name: str, attributes: Mapping[str, Any]) -> Zone:
    """A zone without rings yet, with the name, role, radius and limits that attributes give it."""
    given = {plain(k): v for k, v in attributes.items() if v is not None and v == v and v != ""}
    title = given.get("name", given.get("identifier"))
    if isinstance(title, list) and title and isinstance(title[0], dict):
        title = title[0].get("text")
    name += "" if title is None else f" ({title!s:.40})"
    role: Role = "area"
    for key, value in given.items():
        # Either a key such as "type" whose value is the role, or the role as a flag.
        word, flag = (plain(value), "true") if _ROLE_KEYS.fullmatch(key) else (key, plain(value))
        for found, pattern in _ROLES.items():
            if role != "forbidden" and re.fullmatch(f"({pattern})(zone|area)?", word):
                if flag in ("true", "1", "yes"):
                    role = found
                elif flag in ("false", "0", "no") and found == "allowed":
                    role = "forbidden"
    limits = ", ".join(f"{k} {v!s:.30}" for k, v in given.items() if _HEIGHT_KEYS.fullmatch(k))
    # As it is written. It is checked where a point needs it.
    radius: Any = None
    for key in filter(re.compile(r"radius(?!unit)|diameter").search, given):
        in_metres = re.fullmatch(r"(circle|zone)?radius(in)?(m|met(re|er)s)?", key)
        if in_metres or radius is None:
            radius = given[key] if in_metres else f"{key} {given[key]}"
    unit = plain(given.get("radiusunits", given.get("radiusunit", "m")))
    if radius is not None and unit not in ("m", "metres", "meters"):
        radius = f"{radius} {unit}"
    return Zone(name, [], role, radius, limits=limits, marked=True)
