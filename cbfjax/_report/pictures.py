"""Whole figures, as PNG bytes."""

import io

import numpy as np
from matplotlib.figure import Figure

from .._evaluate import Evaluation
from .._evaluate.sketch import histogram
from .._filter import SafetyFilter
from .._geometry import cell_vertices
from .._simulate import Run
from .._tune import Tuning
from . import drawing


def paths_picture(
    filt: SafetyFilter, filtered: list[Run], unfiltered: list[Run], axes: tuple[int, int]
) -> bytes:
    figure = Figure(figsize=(9, 4.6), layout="constrained")
    region = filt.safe_set.region
    lower, upper = region.bounds
    pad = 0.25 * (upper - lower)
    sides = (filtered, "With the filter", drawing.BLUE), (unfiltered, "Without it", drawing.ORANGE)
    for ax, (runs, title, colour) in zip(figure.subplots(1, 2), sides, strict=True):
        if region.dim == 1:
            for run in runs:
                ax.plot(run.ts, run.xs[:, 0], color=colour, linewidth=0.8)
            for vertices in cell_vertices(region):
                ax.axhspan(vertices.min(), vertices.max(), color=drawing.FLOOR, zorder=0)
            ax.set(xlabel="time (s)", ylabel="q[0]", ylim=(lower[0] - pad[0], upper[0] + pad[0]))
        else:
            drawing.region(ax, region, axes)
            drawing.paths(ax, runs, axes, color=colour, linewidth=0.8, alpha=0.8)
            xlim, ylim = ((lower[axis] - pad[axis], upper[axis] + pad[axis]) for axis in axes)
            ax.set(xlim=xlim, ylim=ylim)
        ax.set_title(title)
    return _png(figure)


def margins_picture(result: Evaluation) -> bytes:
    figure = Figure(figsize=(9, 2.8), layout="constrained")
    ax = figure.subplots()
    margins, counts = histogram(result._tally.sketches["margin"])
    if len(margins):
        span = min(margins[0], 0), max(margins[-1], 0)
        ax.hist(margins, bins=80, range=span, weights=counts, color=drawing.BLUE)
        ax.set_yscale("symlog", linthresh=10)  # so that a single bad run shows among millions
    ax.axvline(0, color=drawing.ORANGE, linestyle="--", label="the wall")
    ax.set(xlabel="least margin of a run", ylabel="runs")
    ax.legend(frameon=False)
    return _png(figure)


def run_picture(filt: SafetyFilter, run: Run) -> bytes:
    figure = Figure(figsize=(9, 5.6), layout="constrained")
    quantities = "margin", "position", "velocity", "input"
    for ax, what in zip(np.ravel(figure.subplots(2, 2)), quantities, strict=True):
        drawing.series(ax, run, filt, what)
    return _png(figure)


def tuning_picture(tuned: Tuning) -> bytes:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    loss_ax, path_ax = figure.subplots(1, 2)
    drawing.tuning(loss_ax, path_ax, tuned)
    return _png(figure)


def _png(figure: Figure) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=110)
    return image.getvalue()
