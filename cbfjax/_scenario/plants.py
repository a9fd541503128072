"""The [plant] table."""

from .._simulate import StatefulPlant
from .._systems.base import System
from .sources import Sources
from .table import Table
from .users import made_by


def read_plant(top: Table, system: System | None, sources: Sources) -> StatefulPlant:
    table = top.table("plant").allow("kind", "file", "function")
    if table.choice("kind", ["mjx", "python"]) == "python":
        table.allow("kind", "function")
        with table.blamed():
            return made_by(table, sources, StatefulPlant, "a cbfjax.StatefulPlant")
    robot = top.table("system", {})
    if system is None or robot.get("kind", str) != "mjcf":
        raise ValueError('plant.kind = "mjx" needs a [system] of kind "mjcf".')
    path = sources.file(table.allow("kind", "file").get("file", str, robot.get("file", str)))
    with table.blamed():
        return StatefulPlant.from_mjcf(path, system)
