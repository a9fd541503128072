"""Whole figures, as PNG bytes."""

import io
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .._evaluate import Evaluation
from .._evaluate.sketch import histogram
from .._evaluate.table import Columns
from .._explain import Explanation
from .._filter import SafetyFilter
from .._risk import Risk
from .._simulate import AnyRun
from .._tune import Tuning
from . import causes, drawing, shapes
from .labels import Label, Labels, one_filter, positions, shared_unit
from .series import has_clearance, series
from .style import ACTED, BLUE, GREY, ORANGE, acted, figure_legend


def paths_picture(
    filt: SafetyFilter,
    filtered: list[AnyRun] | None,
    unfiltered: list[AnyRun],
    axes: tuple[int, int],
    labels: Labels = None,
) -> bytes:
    """The first of each list, and the others too unless it has a fleet or obstacles of its own."""
    region, body = filt.safe_set.region, shapes.body_of(filt)
    own, (lower, upper) = positions(region.dim, labels, filt), region.bounds
    scene, on_floor = getattr(unfiltered[0], "obstacles", None), shapes.is_on_floor(body)
    count = 1 if unfiltered[0].xs.ndim == 3 or (scene is not None and scene.is_random) else None
    pad = 0.15 * (upper - lower)
    shape = 1.0 if region.dim == 1 else pad[axes[1]] / pad[axes[0]]
    figure = Figure(figsize=(9, 1.7 + 3.7 * np.clip(shape, 0.3, 1.2)), layout="constrained")
    sides = [(unfiltered, "Without it" if filtered else "Without the filter", GREY)]
    sides[:0] = [(filtered, "With the filter", BLUE)] if filtered else []
    for ax, (runs, title, colour) in zip(
        np.ravel(figure.subplots(1, len(sides))), sides, strict=True
    ):
        is_filtered = runs is filtered
        label = "filtered path" if is_filtered else "unfiltered path"
        if region.dim == 1:
            for run in runs[:count]:
                qs = np.asarray(run.xs)[..., 0]
                ax.plot(run.ts, qs, color=colour, linewidth=0.8)[0].set_label(label)
                if is_filtered and acted(run).any():
                    marks = ax.plot(run.ts, np.where(acted(run), qs, np.nan), color=ORANGE, lw=1.6)
                    marks[0].set_label(ACTED)
            drawing.add_region_over_time(ax, region)
            if on_floor:
                shapes.add_obstacles_over_time(ax, filt, runs[0])
            ax.set(xlabel="time (s)", ylabel=str(own[0]))
            ax.set_ylim(lower[0] - pad[0], upper[0] + pad[0])
        else:
            drawing.region(ax, filt.safe_set if body is None else region, axes, labels=own)
            style: dict[str, Any] = {"color": colour, "linewidth": 0.8, "label": label}
            drawing.paths(ax, runs[:count], axes, acted=is_filtered, labels=filt, **style)
            drawing.name_axes(ax, own, axes)
            if on_floor:
                shapes.add_floor(ax, filt, axes)
                if body is not None and (scene is not None or body._is_footprint):
                    k = _nearest_sample(runs[0])
                    if scene is not None:
                        shapes.add_obstacles(ax, shapes.obstacles_at(scene, runs[0].ts[k]), axes)
                    q = np.asarray(runs[0].xs)[k].reshape(-1, filt.system.layout.size)
                    shapes.add_robots(ax, body, q, axes)
                    title += _moment(runs[0], k, is_filtered)
            xlim, ylim = ((lower[axis] - pad[axis], upper[axis] + pad[axis]) for axis in axes)
            ax.set(xlim=xlim, ylim=ylim)
        ax.set_title(title)
    figure_legend(figure.axes)
    return _png(figure)


def _moment(run: Any, k: int, is_filtered: bool) -> str:
    """A person may walk into a robot that has stopped, which would otherwise look like a crash."""
    is_kept = is_filtered and run.safe and np.min(run.clearances[k]) < 0
    return f", {'touched at rest' if is_kept else 'nearest'} at t = {float(run.ts[k]):.3g} s"


def body_picture(filt: SafetyFilter, run: AnyRun) -> bytes | None:
    """An arm where it came nearest to something, from above and from the side."""
    body, scene = shapes.body_of(filt), getattr(run, "obstacles", None)
    if body is None or shapes.is_on_floor(body) or run.xs.ndim != 2:
        return None
    centres, k = (
        shapes.centres_at(body, filt.system.layout.split(np.asarray(run.xs))[0]),
        _nearest_sample(run),
    )
    views = [(0, axis) for axis in range(1, min(centres.shape[-1], 3))]
    if not views:
        return None
    figure = Figure(figsize=(9, 4.6), layout="constrained")
    seen = None if scene is None else shapes.obstacles_at(scene, run.ts[k])
    for ax, axes in zip(np.ravel(figure.subplots(1, len(views))), views, strict=True):
        shapes.add_workspace(ax, filt, body, centres, axes, seen)
        if seen is not None:
            shapes.add_obstacles(ax, seen, axes)
        shapes.add_spheres(ax, centres[k], body._drawn_radii, axes)
        tip = centres[:, -1, list(axes)]
        ax.plot(*tip.T, color=BLUE, linewidth=0.8, label="path of the last sphere")
        ax.plot(*np.where(acted(run)[:, None], tip, np.nan).T, color=ORANGE, lw=1.6, label=ACTED)
    figure.suptitle(f"Nearest at t = {float(run.ts[k]):.3g} s")
    figure_legend(figure.axes)
    return _png(figure)


def _nearest_sample(run: Any) -> int:
    clearances = np.asarray(run.clearances).reshape(len(run.ts), -1).min(axis=1)
    return int(np.argmin(np.nan_to_num(clearances, nan=np.inf)))


def margins_picture(result: Evaluation, labels: Labels = None) -> bytes:
    filt = result._job.experiment.filt
    unit = shared_unit(positions(filt.system.layout.dim, labels, filt))
    figure = Figure(figsize=(9, 2.8), layout="constrained")
    ax = figure.subplots()
    margins, counts = histogram(result._tally.sketches["margin"])
    if len(margins):
        span = min(margins[0], 0), max(margins[-1], 0)
        ax.hist(margins, bins=80, range=span, weights=counts, color=BLUE)
        ax.set_yscale("symlog", linthresh=10)  # so that a single bad run shows among millions
        ax.set_ylim(top=max(ax.get_ylim()[1], 10))
    ax.axvline(0, color=ORANGE, linestyle="--", label="the wall")
    ax.set(xlabel=str(Label("a run's least margin to the region's edge", unit)), ylabel="runs")
    ax.legend(frameon=False)
    return _png(figure)


def run_picture(filt: SafetyFilter, run: AnyRun, labels: Labels = None) -> bytes:
    rows = [["clearance"] * 2] * has_clearance(run) + [
        ["margin", "position"],
        ["velocity" if filt.system.layout.n else "input", "input"],
    ]
    figure = Figure(figsize=(9, 2.9 * len(rows)), layout="constrained")
    axes = figure.subplot_mosaic(rows)  # type: ignore[arg-type]
    for what, ax in axes.items():
        series(ax, run, filt, str(what), labels=labels)
    figure_legend([axes[what] for what in ("position", *dict.fromkeys(rows[-1]))])
    return _png(figure)


def is_only_the_backup(tuned: Tuning) -> bool:
    """Whether a filter with a backup policy kept its γ and ε throughout."""
    is_still = not (np.ptp(tuned.history.gamma) or np.ptp(tuned.history.epsilon))
    return is_still and not one_filter(tuned.filter).safe_set._backup.brakes


def tuning_picture(tuned: Tuning) -> bytes:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    if is_only_the_backup(tuned):
        drawing.add_loss(figure.subplots(), tuned)
    else:
        loss_ax, path_ax = figure.subplots(1, 2)
        drawing.tuning(loss_ax, path_ax, tuned)
    return _png(figure)


def risk_picture(risk: Risk, labels: Labels = None) -> bytes:
    figure = Figure(figsize=(7, 4.5), layout="constrained")
    drawing.risk(figure.subplots(), risk, labels=labels)
    return _png(figure)


def causes_picture(why: Explanation) -> bytes:
    figure = Figure(figsize=(7, 4.5), layout="constrained")
    causes.causes(figure.subplots(), why)
    return _png(figure)


def draws_picture(columns: Columns) -> bytes:
    across = min(len(columns), 3)
    down = -(-len(columns) // across)
    figure = Figure(figsize=(2.6 * across, 1.6 * down), layout="constrained")
    for k, (name, values) in enumerate(columns.items(), start=1):
        ax = figure.add_subplot(down, across, k)
        ax.hist(values.astype(float), bins=30, color=BLUE)
        ax.set(xlabel=str(Label(name)), ylabel="runs" * (k % across == 1 % across))
        ax.locator_params(nbins=4)
    return _png(figure)


def _png(figure: Figure) -> bytes:
    image = io.BytesIO()
    # The layout misjudges axes of a fixed aspect, and a tight box keeps whatever it pushed out.
    figure.savefig(image, format="png", dpi=110, bbox_inches="tight")
    return image.getvalue()
