"""Draw a fitted model beside the log that it came from."""

from typing import TYPE_CHECKING

from matplotlib.figure import Figure

from .._fit import Identification
from .labels import Label
from .style import BLUE, ORANGE, check_axes, figure_legend, legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def fit(ax: "Axes", found: Identification, axis: int = 0) -> None:
    """The measured acceleration along `axis`, the model's, and the bound around that."""
    check_axes((axis,), len(found.lag))
    model, bound = found.modelled[:, axis], found.disturbance[axis]
    label = "bound, once smoothed" if found.smoothing else "bound"
    ax.fill_between(
        found.ts, model - bound, model + bound, color=ORANGE, alpha=0.2, lw=0, label=label
    )
    ax.plot(found.ts, found.measured[:, axis], color=BLUE, linewidth=1.0, label="measured")
    ax.plot(found.ts, model, color=ORANGE, linewidth=1.0, label="model")
    ax.set(xlabel="time (s)", ylabel=str(Label(found.names[axis], "m/s²")))
    ax.set_title(
        f"lag {found.lag[axis]:.3f} s, drag {found.drag[axis]:.3f}/s, bound {bound:.3g} m/s²"
    )
    legend(ax)


def fit_picture(found: Identification) -> Figure:
    figure = Figure(figsize=(10, 0.6 + 2.4 * len(found.lag)), layout="constrained")
    for axis, ax in enumerate(figure.subplots(len(found.lag), squeeze=False)[:, 0]):
        fit(ax, found, axis)
    figure_legend(figure.axes)
    return figure
