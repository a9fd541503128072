"""Draw regions, runs and safe sets on a matplotlib axis."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import shapely
import shapely.plotting

from .._filter import SafetyFilter
from .._geometry import Region, cell_vertices
from .._limits import Ball, Box, Limits
from .._safe_set import SafeSet
from .._simulate import Run

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .._tune import Tuning

BLUE, ORANGE, INK, FLOOR = "#1b6ca8", "#d9730d", "#30343b", "#e9eef3"
_SLICE_POINTS = 301


def region(ax: "Axes", region: Region, axes: tuple[int, int] = (0, 1), cells: bool = False) -> None:
    """The region, and with `cells` its convex cells. In more dimensions, its shadow on `axes`."""
    _check_axes(axes, region.dim)
    hulls = [
        shapely.MultiPoint(v[:, list(axes)]).convex_hull for v in cell_vertices(region) if len(v)
    ]
    # A hair's growth keeps rounding from drawing seams between cells.
    whole = shapely.union_all(shapely.buffer(hulls, 1e-7 * hulls[0].length, join_style="mitre"))
    ax.add_patch(shapely.plotting.patch_from_polygon(whole, facecolor=FLOOR, edgecolor=INK))
    for number, hull in enumerate(hulls if cells else []):
        colour = f"C{number % 10}"
        ax.fill(*hull.exterior.xy, facecolor=(colour, 0.12), edgecolor=(colour, 0.7), linewidth=0.6)
    ax.autoscale_view()
    ax.set(xlabel=f"q[{axes[0]}]", ylabel=f"q[{axes[1]}]", aspect="equal")


def paths(
    ax: "Axes", runs: Run | Sequence[Run], axes: tuple[int, int] = (0, 1), **style: Any
) -> None:
    """The positions of one run, a list or a batch, with a dot at each start.

    `style` goes to `ax.plot`, and a label is used once.
    """
    style = {"color": BLUE, "linewidth": 1.0, **style}
    for run in [runs] if isinstance(runs, Run) else runs:
        _check_axes(axes, run.xs.shape[-1] // 2)
        for xs in np.asarray(run.xs).reshape(-1, *run.xs.shape[-2:]):
            ax.plot(*xs[:, list(axes)].T, marker="o", markevery=[0], markersize=3, **style)
            style.pop("label", None)


def series(ax: "Axes", run: Run, filt: SafetyFilter, what: str = "position") -> None:
    """A run's "position", "velocity", "input" or "margin" over time, with the limits dashed.

    Position limits are the region's bounding box. A ball is drawn against the norm.
    """
    n, xs = filt.system.n, np.asarray(run.xs)
    choices: dict[str, tuple[str, Any, Limits | None]] = {
        "position": ("q", xs[:, :n], Box(*filt.safe_set.region.bounds)),
        "velocity": ("v", xs[:, n:], filt.safe_set.velocity),
        "input": ("u", np.asarray(run.us), filt.inputs),
        "margin": ("h", np.asarray(run.margins)[:, None], Box(0, None)),
    }
    if what not in choices:
        raise ValueError(f"what must be one of {list(choices)}, got {what!r}.")
    symbol, values, limits = choices[what]
    for index, column in enumerate(values.T):
        (line,) = ax.plot(run.ts, column, linewidth=1.0, label=f"{symbol}[{index}]")
        for bounds in (limits.lower, limits.upper) if isinstance(limits, Box) else ():
            if np.isfinite(bound := np.broadcast_to(bounds, values.shape[1:])[index]):
                ax.axhline(bound, color=line.get_color(), linestyle="--", linewidth=0.8)
    if isinstance(limits, Ball):
        ax.plot(
            run.ts, np.linalg.norm(values, axis=1), color=INK, linewidth=1.0, label=f"‖{symbol}‖"
        )
        ax.axhline(float(limits.radius), color=INK, linestyle="--", linewidth=0.8)
    ax.set(xlabel="time (s)", ylabel=what)
    if len(ax.get_legend_handles_labels()[0]) > 1:
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False, fontsize="small")


def safe_slice(ax: "Axes", safe_set: SafeSet, axis: int = 0, at: Any = None, **style: Any) -> None:
    """The safe positions and velocities along `axis`, with the rest of the state as in `at`.

    By default the rest is at rest in the middle of the first cell. `style` goes to `ax.fill`.
    """
    n, (lower, upper) = safe_set.region.dim, safe_set.region.bounds
    _check_axes((axis,), n)
    middle = np.append(cell_vertices(safe_set.region)[0].mean(axis=0), np.zeros(n))
    x = middle if at is None else np.asarray(at, float)
    if x.shape != (2 * n,):
        raise ValueError(f"at must be a state, of shape ({2 * n},); got {x.shape}.")
    width = upper[axis] - lower[axis]
    fastest = np.abs(safe_set.sample(jax.random.key(0), 512)[:, n + axis]).max()
    q, v = np.meshgrid(
        np.linspace(lower[axis] - width / 50, upper[axis] + width / 50, _SLICE_POINTS),
        np.linspace(-1.6, 1.6, _SLICE_POINTS) * fastest,
    )
    states = np.tile(x, (*q.shape, 1))
    states[..., axis], states[..., n + axis] = q, v
    levels = np.asarray(jax.lax.map(jax.vmap(safe_set.barrier), states))
    colour = style.pop("color", BLUE)
    if levels.max() > 0:
        ax.contourf(q, v, levels, [0, np.inf], colors=[colour], alpha=0.2)
        ax.contour(q, v, levels, [0], colors=[colour], linewidths=1.0)
    style.setdefault("alpha", 0.4)
    ax.fill([], [], color=colour, **style)
    ax.use_sticky_edges = False
    ax.set(xlabel=f"q[{axis}]", ylabel=f"v[{axis}]")
    ax.autoscale_view()


def tuning(loss_ax: "Axes", path_ax: "Axes", tuned: "Tuning") -> None:
    """The training loss on one axis, and the path of (γ, ε) on another."""
    history, safe_set = tuned.history, tuned.filter.safe_set
    loss_ax.plot(history.loss, color=BLUE, linewidth=1.0)
    positive = np.isfinite(history.loss).any() and not np.any(history.loss <= 0)
    loss_ax.set(xlabel="step", ylabel="loss of the batch", yscale="log" if positive else "linear")
    path_ax.plot(history.gamma, history.epsilon, ".-", color=BLUE, linewidth=1.0, markersize=3)
    path_ax.plot(history.gamma[0], history.epsilon[0], "o", color=INK, label="start")
    path_ax.plot(safe_set.gamma, safe_set.epsilon, "*", color=ORANGE, markersize=12, label="tuned")
    path_ax.set(xlabel="γ", ylabel="ε")
    path_ax.legend(frameon=False)


def _check_axes(axes: tuple[int, ...], n: int) -> None:
    if len(set(axes)) < len(axes) or not all(0 <= axis < n for axis in axes):
        raise ValueError(f"The axes must differ and be below the dimension, {n}; got {axes}.")
