"""The [[constraints]] that limit the speed within zones."""

import numpy as np

from .._constraints.speed_zone import SpeedZone
from .._geometry import Frame, companions
from .._systems.base import System
from .regions import read_region
from .sources import Sources
from .table import Table

KEYS = {
    "speed_zone": ["region", "speed", "file", "zones", "units", "crs"],
    "speed_mask": ["file", "base", "multiplier", "percent_of"],
}


def read_zone(
    kind: str, table: Table, system: System, sources: Sources, frame: Frame | None
) -> SpeedZone:
    if kind == "speed_zone" and "file" not in table:
        space = table.allow("kind", "region", "speed").table("region")
        region = read_region(space, system, sources, frame, obstacle="shrink" not in space)
        return SpeedZone(region, np.asarray(table.numbers("speed")))
    path = sources.file(table.get("file", str))
    if kind == "speed_mask":
        zone = SpeedZone.from_mask(path, **table.given(float, *KEYS[kind][1:]))
    else:
        options = table.allow("kind", *KEYS[kind][1:]).given(str, "units", "crs")
        zones = table.data.get("zones", "*")
        zone = SpeedZone.load(path, table.get("speed", float), zones, frame=frame, **options)
    sources.files += companions(path)
    return zone
