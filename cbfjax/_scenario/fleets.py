"""The [fleet] table."""

import numpy as np

from .._filter import SafetyFilter
from .._fleet import Fleet
from .._systems.layout import Layout
from .table import Table

_MOST_ROBOTS = 100_000


def read_fleet(
    table: Table, filt: SafetyFilter, saved: Fleet | None, x0: np.ndarray | None
) -> tuple[Fleet, np.ndarray]:
    """The fleet, and where its robots start."""
    table.allow("radius", "circle")
    if ("circle" in table) == (x0 is not None):
        raise ValueError("A fleet starts on fleet.circle or at run.x0: give one of the two.")
    starts = _on_circle(table.table("circle"), filt.system.layout) if x0 is None else x0
    if starts.ndim not in (2, 3) or starts.shape[-1] != filt.system.layout.size:
        raise ValueError(
            f"run.x0 must list a state of {filt.system.layout.size} numbers for each robot."
        )
    with table.blamed():
        fleet = saved if saved and "radius" not in table else Fleet(filt, table.numbers("radius"))
    if fleet.radius.shape not in ((), starts.shape[-2:-1]):
        raise ValueError(f"fleet.radius must be one number, or one for each of {starts.shape[-2]}.")
    return fleet, starts


def _on_circle(table: Table, layout: Layout) -> np.ndarray:
    """Robots at rest, evenly spaced in the plane of the first two coordinates."""
    table.allow("count", "radius", "centre")
    n, count, radius = layout.dim, table.get("count", int), table.get("radius", float)
    centre = table.numbers("centre", np.zeros(n))
    if n < 2 or centre.shape != (n,) or not np.isfinite(centre).all():
        raise ValueError(f"{table.name} needs two or more coordinates, and a centre with all {n}.")
    if not (1 <= count <= _MOST_ROBOTS and 0 < radius < np.inf):
        raise ValueError(f"{table.name} needs a radius above 0 and 1 to {_MOST_ROBOTS:,} robots.")
    angles, starts = 2 * np.pi * np.arange(count) / count, np.zeros((count, layout.size))
    starts[:, :2] = radius * np.column_stack([np.cos(angles), np.sin(angles)])
    starts[:, :n] += centre
    starts[:, n : layout.size - layout.n] = angles[:, None] + np.pi  # Any heading faces the middle.
    return starts
