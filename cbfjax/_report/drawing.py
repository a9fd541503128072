"""Draw regions, runs and safe sets on a matplotlib axis."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import shapely
import shapely.plotting
from matplotlib.collections import LineCollection
from matplotlib.patches import Circle
from numpy.typing import ArrayLike

from .._constraints.speed_zone import SpeedZone
from .._geometry import Region, cell_vertices
from .._refusals import Refusal
from .._rollout.rollout import Rollout
from .._safe_set import SafeSet
from .._simulate import AnyRun, GuardedRun, Run
from .._systems.layout import PoseLayout
from .._systems.ode import OdeLayout
from . import style as common
from .labels import Label, Labels, layout_of, one_filter, positions, rates, shared_unit, velocities
from .style import ACTED, BLUE, FLOOR, GREY, INK, ORANGE, check_axes, legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .._risk import Risk
    from .._tune import Tuning

_SLICE_POINTS = 301


def region(
    ax: "Axes",
    region: Region | SafeSet,
    axes: tuple[int, int] = (0, 1),
    cells: bool = False,
    *,
    labels: Labels = None,
) -> None:
    """The region, and with `cells` its convex cells. In more dimensions, its shadow on `axes`.

    `labels` names the axes: a filter, a system, or a (name, unit) pair for each coordinate. A map
    in longitude and latitude needs none. Give a safe set, to see what its constraints rule out.
    """
    safe_set, region = (region, region.region) if isinstance(region, SafeSet) else (None, region)
    add_region(ax, region, axes, cells)
    if safe_set is not None and safe_set.constraints:
        _add_ruled_out(ax, safe_set, axes)
        add_zones(ax, safe_set, axes)
    ax.autoscale_view()
    own = positions(region.dim, labels, region)
    ax.set_aspect("equal" if len({own[axis].unit for axis in axes}) == 1 else "auto")
    name_axes(ax, own, axes)
    legend(ax)


def _add_ruled_out(ax: "Axes", safe_set: SafeSet, axes: tuple[int, int]) -> None:
    """Where a robot at rest breaks a constraint. Other coordinates are in the region's middle."""
    lower, upper = safe_set.region.bounds
    grid = np.meshgrid(*(np.linspace(lower[axis], upper[axis], _SLICE_POINTS) for axis in axes))
    qs = np.tile((lower + upper) / 2, (*grid[0].shape, 1))
    qs[..., list(axes)] = np.stack(grid, axis=-1)

    def clearance(position: jax.Array) -> jax.Array:
        q, v = safe_set._layout.facing(position, 0.0), np.zeros(safe_set._layout.n, position.dtype)
        return safe_set._states().clearance(q, jax.numpy.asarray(v))

    clearances = jax.lax.map(jax.vmap(clearance), qs)
    if clearances.min() < 0:
        ax.contourf(*grid, clearances, [-np.inf, 0], colors=[GREY], alpha=0.45)
        ax.fill([], [], color=GREY, alpha=0.45, label="ruled out")


def add_zones(ax: "Axes", safe_set: SafeSet, axes: tuple[int, int]) -> None:
    """The speed zones that have both of these axes, with a label for each limit."""
    for zone in safe_set.constraints:
        if isinstance(zone, SpeedZone) and max(axes) < zone.region.dim:
            if not np.isfinite(zone.region.bounds).all():
                continue
            for vertices, limit in zip(cell_vertices(zone.region), zone.limits, strict=True):
                hull = shapely.MultiPoint(vertices[:, list(axes)]).convex_hull
                label = f"speed at most {limit:.3g}" if np.ptp(zone.limits) == 0 else "speed zone"
                ax.fill(*hull.exterior.xy, color=ORANGE, alpha=0.15, linewidth=0, label=label)


def add_region(ax: "Axes", region: Region, axes: tuple[int, int], cells: bool = False) -> None:
    check_axes(axes, region.dim)
    hulls = [
        shapely.MultiPoint(v[:, list(axes)]).convex_hull for v in cell_vertices(region) if len(v)
    ]
    # A hair's growth keeps rounding from drawing seams between cells.
    whole = shapely.union_all(shapely.buffer(hulls, 1e-7 * hulls[0].length, join_style="mitre"))
    ax.add_patch(
        shapely.plotting.patch_from_polygon(
            whole, facecolor=FLOOR, edgecolor=INK, label="allowed region"
        )
    )
    for number, hull in enumerate(hulls if cells else []):
        colour = f"C{number % 10}"
        ax.fill(*hull.exterior.xy, facecolor=(colour, 0.12), edgecolor=(colour, 0.7), linewidth=0.6)


def add_region_over_time(ax: "Axes", region: Region) -> None:
    for vertices in cell_vertices(region):
        ax.axhspan(vertices.min(), vertices.max(), color=FLOOR, zorder=0)


def paths(
    ax: "Axes",
    runs: AnyRun | Sequence[AnyRun],
    axes: tuple[int, int] = (0, 1),
    *,
    acted: bool = True,
    labels: Labels = None,
    **style: Any,
) -> None:
    """The positions of one run, a list or a batch, with a dot at each start.

    A fleet has a path for each robot, which ends in the robot's outline. With `acted`, a path is
    orange where the input differed from the policy's. `labels` is as for `region`. `style` goes to
    `ax.plot`, and a label is used once. Half of the state is taken for the position, unless
    `labels` is the filter or its system.
    """
    layout = layout_of(labels)
    style = {"color": BLUE, "linewidth": 1.0, "label": "path, from the dot", **style}
    for run in [runs] if isinstance(runs, Run | GuardedRun) else runs:
        n = run.xs.shape[-1] // 2 if layout is None else layout.dim
        count, radius = run.ts.shape[-1], getattr(run, "radius", None)
        check_axes(axes, n)
        time = run.ts.ndim - 1
        tracks = np.moveaxis(np.asarray(run.xs), time, -2)[..., list(axes)].reshape(-1, count, 2)
        for track in tracks:
            ax.plot(*track.T, marker="o", markevery=[0], markersize=3, **style)
            style.pop("label", None)
        changed = np.moveaxis(common.acted(run), time, -1).reshape(-1, count)
        if acted and changed[:, :-1].any():
            holds = np.stack([tracks[:, :-1], tracks[:, 1:]], axis=2)[changed[:, :-1]]
            width = 2 * style["linewidth"]
            ax.add_collection(
                LineCollection(
                    list(holds), colors=ORANGE, linewidths=width, label=ACTED, zorder=2.5
                )
            )
        if radius is not None:
            sizes = np.asarray(radius).reshape(*run.ts.shape[:-1], -1)
            sizes = np.broadcast_to(sizes, (*run.ts.shape[:-1], run.xs.shape[-2]))
            for track, size in zip(tracks, sizes.ravel(), strict=True):
                ax.add_patch(Circle(track[-1], size, fill=False, color=style["color"], lw=0.8))
        if labels is not None or not ax.get_xlabel():
            name_axes(ax, positions(n, labels), axes)
    legend(ax)


def safe_slice(
    ax: "Axes",
    safe_set: SafeSet,
    axis: int = 0,
    at: ArrayLike | None = None,
    *,
    labels: Labels = None,
    **style: Any,
) -> None:
    """The safe positions and velocities along `axis`, with the rest of the state as in `at`.

    By default the rest is at rest in the middle of the first cell. `labels` is as for `region`.
    `style` goes to `ax.fill`. For an ODE or an aircraft, the entry `axis` of the position is drawn
    against the entry `axis` of the rest of the state.
    """
    n, (lower, upper) = safe_set.region.dim, safe_set.region.bounds
    check_axes((axis,), n)
    if isinstance(layout := safe_set._layout, PoseLayout):
        raise Refusal.WHEELS_SLICE.error()
    if axis >= layout.n:
        raise ValueError(f"The state has no entry {n + axis} to draw against. Draw its barrier.")
    vs = np.asarray(safe_set.sample(jax.random.key(0), 512))[:, n:]
    # An entry that is never 0, such as an airspeed, is drawn about its middle.
    is_ode = isinstance(layout, OdeLayout)
    calm = np.where(is_ode & (vs.min(axis=0) * vs.max(axis=0) > 0), np.median(vs, axis=0), 0)
    middle = np.append(cell_vertices(safe_set.region)[0].mean(axis=0), calm)
    x = middle if at is None else np.asarray(at, float)
    if x.shape != middle.shape:
        raise ValueError(f"at must be a state, of shape {middle.shape}; got {x.shape}.")
    width = upper[axis] - lower[axis]
    fastest = np.abs(vs[:, axis] - calm[axis]).max()
    q, v = np.meshgrid(
        np.linspace(lower[axis] - width / 50, upper[axis] + width / 50, _SLICE_POINTS),
        calm[axis] + np.linspace(-1.6, 1.6, _SLICE_POINTS) * fastest,
    )
    states = np.tile(x, (*q.shape, 1))
    states[..., axis], states[..., n + axis] = q, v
    levels = np.asarray(jax.lax.map(jax.vmap(safe_set.barrier), states))
    colour = style.pop("color", BLUE)
    if levels.max() > 0:
        ax.contourf(q, v, levels, [0, np.inf], colors=[colour], alpha=0.2)
        ax.contour(q, v, levels, [0], colors=[colour], linewidths=1.0)
    style.setdefault("alpha", 0.4)
    style.setdefault("label", "safe states")
    ax.fill([], [], color=colour, **style)
    ax.use_sticky_edges = False
    system = safe_set._backup.flow.system if isinstance(safe_set._backup, Rollout) else None
    own = positions(n, labels, safe_set.region, system)
    name, unit = rates(own)[axis]
    other = Label(f"velocity of {name}" if unit else name, unit)
    if system is not None and is_ode:
        other = velocities(system, own, labels)[axis]
    ax.set(xlabel=str(own[axis]), ylabel=str(other))
    legend(ax)
    ax.autoscale_view()


def tuning(loss_ax: "Axes", path_ax: "Axes", tuned: "Tuning") -> None:
    """The training loss on one axis, and the path of (γ, ε) on another."""
    history, safe_set = tuned.history, one_filter(tuned.filter).safe_set
    add_loss(loss_ax, tuned)
    path_ax.plot(history.gamma, history.epsilon, ".-", color=BLUE, linewidth=1.0, markersize=3)
    path_ax.plot(history.gamma[0], history.epsilon[0], "o", color=INK, label="start")
    path_ax.plot(safe_set.gamma, safe_set.epsilon, "*", color=ORANGE, markersize=12, label="tuned")
    path_ax.set(xlabel="γ (1/s)", ylabel="ε (a speed)")
    path_ax.legend(frameon=False)


def add_loss(ax: "Axes", tuned: "Tuning") -> None:
    losses = tuned.history.loss
    ax.plot(losses, color=BLUE, linewidth=1.0)
    positive = np.isfinite(losses).any() and not np.any(losses <= 0)
    ax.set(xlabel="step", ylabel="loss", yscale="log" if positive else "linear")


def risk(ax: "Axes", risk: "Risk", *, labels: Labels = None) -> None:
    """The chance that a run comes within each margin of a wall or an obstacle, and the risk."""
    filt = risk._experiment.filt
    ax.step(risk.margins, risk.probabilities, where="post", color=BLUE, label="least margin")
    ax.axvline(0, color=INK, linestyle="--", linewidth=0.8, label="the wall")
    if risk.probability is not None:
        spans = np.abs(np.subtract(risk.interval, risk.probability))[:, None]
        label = f"unsafe, with its {100 * risk.confidence:g}% interval"
        ax.errorbar(0, risk.probability, spans, fmt="o", color=ORANGE, capsize=4, label=label)
    unit = shared_unit(positions(filt.system.layout.dim, labels, filt))
    ax.set(xlabel=str(Label("margin", unit)), ylabel="chance of coming this near", yscale="log")
    legend(ax)


def name_axes(ax: "Axes", labels: list[Label], axes: tuple[int, int]) -> None:
    ax.set(xlabel=str(labels[axes[0]]), ylabel=str(labels[axes[1]]))
