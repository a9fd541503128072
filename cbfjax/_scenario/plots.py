"""The [plot] table."""

from .._robots.robot import Robot
from .._systems.base import System
from .._systems.ode import Ode
from .table import Table


def read_axes(table: Table, n: int) -> tuple[int, int]:
    axes = table.get("axes", list, [0, 1])
    if len(axes) != 2 or axes[0] == axes[1] or any(axis not in range(max(n, 2)) for axis in axes):
        raise ValueError(f"plot.axes must be two different coordinates below {n}, got {axes}.")
    return int(axes[0]), int(axes[1])


def read_labels(table: Table, system: System) -> tuple[tuple[str, str], ...] | None:
    """A name and a unit for each coordinate, or for an ODE's whole state. A robot has its own."""
    n, stated = system.layout.dim, [table.data.get(key) for key in ("labels", "units")]
    if isinstance(system, Ode) and system.layout.size in [
        len(w) for w in stated if type(w) is list
    ]:
        n = system.layout.size
    if isinstance(system, Robot):
        columns = {"labels": system.joint_names, "units": system.joint_units}
    elif "labels" in table or "units" in table:
        symbol = "x" if isinstance(system, Ode) else "q"
        columns = {"labels": tuple(f"{symbol}{axis}" for axis in range(n)), "units": ("",) * n}
    else:
        return None
    for key in columns.keys() & table.data.keys():
        words = table.data[key]
        words = [words] * n if key == "units" and isinstance(words, str) else words
        if not isinstance(words, list) or [type(word) for word in words] != [str] * n:
            raise ValueError(f"{table.path(key)} must list {n} texts in quotes, got {words!r}.")
        columns[key] = tuple(words)
    return tuple(zip(*columns.values(), strict=True))
