"""A picture of where runs fail."""

from typing import TYPE_CHECKING

import numpy as np

from .._explain import Explanation
from .labels import Label
from .style import BLUE, INK, ORANGE, legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS = 4000  # of each kind


def causes(ax: "Axes", why: Explanation) -> None:
    """The runs over the two likeliest causes that `explain` found, with its rule's thresholds.

    With one cause, it draws how that is distributed in the runs that passed and that failed.
    """
    if why._sample is None or why.rule is None:
        raise ValueError(f"There is no cause to draw. {why.note}")
    (values, failed), names = why._sample, why.ranking[:2]
    for rows, colour, label in (~failed, BLUE, "passed"), (failed, ORANGE, "failed"):
        if len(names) == 2:
            x, y = values[rows][:_MOST_POINTS].T
            ax.scatter(x, y, s=9, color=colour, alpha=0.6, linewidths=0, label=label)
        else:
            bins = np.histogram_bin_edges(values, 40).tolist()
            ax.hist(values[rows, 0], bins, color=colour, alpha=0.7, label=label, log=True)
    for name, _, value in why.rule.conditions:
        if name in names:
            line = ax.axhline if names.index(name) else ax.axvline
            line(value, color=INK, linestyle="--", linewidth=1, label="the rule")
    ax.set(xlabel=str(Label(names[0])), ylabel=str(Label((*names, "runs")[1])))
    legend(ax)
