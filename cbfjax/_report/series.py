"""Draw a run over time."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._filter import SafetyFilter
from .._limits import Ball, Box, Limits, parts_of
from .._simulate import AnyRun, GuardedRun
from .._simulate.experiment import AnyFilter
from .._stopping.stopping import FAR
from .._systems.fixed_wing import FixedWing
from .._systems.ode import OdeLayout
from . import labels as names
from .labels import Label, Labels
from .style import ACTED, INK, ORANGE, acted, legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS = [f"C{number}" for number in (0, 2, 3, 4, 5, 6, 9, 8, 7)]  # orange is the filter's


def series(
    ax: "Axes",
    run: AnyRun,
    filt: AnyFilter,
    what: str = "position",
    *,
    labels: Labels = None,
) -> None:
    """A run's "position", "velocity", "input", "margin" or "clearance" over time.

    Limits are dashed, and the times at which the filter acted are shaded. Position limits are the
    region's bounding box. A ball is drawn against the norm, in which an axis with a larger radius
    counts for less. A fleet has a line for each robot, but only the least margin and clearance.
    `labels` are (name, unit) pairs to use in place of the filter's own.

    For an ODE or an aircraft, "velocity" is all of the state that is not the position, and `labels`
    may name the whole state.
    """
    filt = names.one_filter(filt)
    n, xs, count = filt.system.layout.dim, np.asarray(run.xs), len(run.ts)
    own, layout = names.positions(n, labels, filt), filt.system.layout
    unit = names.shared_unit(own)

    def least(values: ArrayLike) -> np.ndarray:
        return np.asarray(values).reshape(count, -1).min(axis=1, keepdims=True)

    choices: dict[str, tuple[list[Label], np.ndarray, Limits | None]] = {
        "position": (own, layout.position(layout.split(xs)[0]), Box(*filt.safe_set.region.bounds)),
        "velocity": (
            names.velocities(filt.system, own, labels),
            _wrapped(filt.system, layout.split(xs)[1]),
            filt.safe_set.velocity,
        ),
        "input": (names.inputs(filt.system, own), np.asarray(run.us), filt.inputs),
        "margin": ([Label("to the region's edge", unit)], least(run.margins), Box(0, None)),
    }
    if has_clearance(run):
        name = Label("to the nearest thing", clearance_unit(filt, unit))
        choices["clearance"] = [name], _seen(least(run.clearances)), Box(0, None)  # type: ignore[union-attr]
    if what not in choices:
        why = " This run had nothing to keep clear of." * (what == "clearance")
        raise ValueError(f"what must be one of {list(choices)}, got {what!r}.{why}")
    columns, values, limits = choices[what]
    if not columns:
        raise ValueError('The whole state of this system is its position. Draw "position".')
    if what == "velocity" and isinstance(layout, OdeLayout):
        what = "rest of the state"
    values, unit = values.reshape(count, -1, len(columns)), names.shared_unit(columns)
    width = 1.0 if values.shape[1] == 1 else 0.5
    for index, column in enumerate(columns):
        colour, label = _COLOURS[index % len(_COLOURS)], Label(column.name) if unit else column
        lines = ax.plot(run.ts, values[..., index], color=colour, linewidth=width)
        lines[0].set_label(str(label))
    for part in parts_of(limits):
        _limit(ax, run.ts, values, part, width)
    where, height = acted(run).reshape(count, -1).mean(axis=1), ax.get_xaxis_transform()
    if where.any():  # in a fleet, as high as the share of the robots
        shade: dict[str, Any] = {"color": ORANGE, "alpha": 0.13, "linewidth": 0, "label": ACTED}
        ax.fill_between(run.ts, 0, where, step="post", transform=height, **shade)
    ax.set(xlabel="time (s)", ylabel=str(Label(what, unit)))
    legend(ax)


def _wrapped(system: object, vs: np.ndarray) -> np.ndarray:
    """A heading that counts whole turns would dwarf the rest."""
    if not isinstance(system, FixedWing):
        return vs
    return np.concatenate([(vs[..., :1] + np.pi) % (2 * np.pi) - np.pi, vs[..., 1:]], axis=-1)


def _seen(clearances: np.ndarray) -> np.ndarray:
    return np.where(clearances < FAR / 2, clearances, np.nan)


def _limit(ax: "Axes", ts: ArrayLike, values: np.ndarray, part: Limits, width: float) -> None:
    size = values.shape[-1]
    if isinstance(part, Box):
        for bounds in part.lower, part.upper:
            for index, bound in enumerate(np.broadcast_to(bounds, size)):
                if np.isfinite(bound):
                    colour = _COLOURS[index % len(_COLOURS)]
                    ax.axhline(bound, color=colour, linestyle="--", linewidth=0.8)
    elif isinstance(part, Ball):
        radii = np.broadcast_to(part.radius, size)
        norms = np.linalg.norm(values * radii.min() / radii, axis=-1)
        label = "norm" if np.all(radii == radii[0]) else "weighted norm"
        ax.plot(ts, norms, color=INK, linewidth=width)[0].set_label(label)
        ax.axhline(radii.min(), color=INK, linestyle="--", linewidth=0.8)


def has_clearance(run: AnyRun) -> bool:
    """An obstacle that is masked, or absent, counts as very far away."""
    return isinstance(run, GuardedRun) and bool(np.any(np.asarray(run.clearances) < FAR / 2))


def clearance_unit(filt: SafetyFilter, of_positions: str) -> str:
    bodies = [getattr(one, "body", None) for one in filt.safe_set.constraints]
    if any(body is None for body in bodies):
        return ""
    return of_positions if all(body._is_ball for body in bodies) else "m"  # type: ignore[union-attr]
