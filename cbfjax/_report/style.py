"""What all pictures share."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._simulate import AnyRun
from .._simulate.trajectory import is_changed

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

BLUE, ORANGE, INK, FLOOR, GREY = "#1b6ca8", "#d9730d", "#30343b", "#e9eef3", "#7d8590"
ACTED = "the filter acted"
_LETTERS_AN_INCH, _KEY_LETTERS = 14, 9  # in a legend; a key and its gaps are this wide


def acted(run: AnyRun) -> np.ndarray:
    """Where the input that was sent is not the policy's."""
    return is_changed(np.asarray(run.us), np.asarray(run.u_noms))


def entries(*axes: "Axes") -> dict[str, "Artist"]:
    """What a legend of these axes lists, each name once."""
    found: dict[str, "Artist"] = {}
    for ax in axes:
        for handle, name in zip(*ax.get_legend_handles_labels(), strict=True):
            found.setdefault(name, handle)
    return found


def legend(ax: "Axes") -> None:
    if found := entries(ax):
        ax.legend(
            found.values(),
            found.keys(),
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=4 if len(found) == 4 else 3,
            frameon=False,
            fontsize="small",
            columnspacing=1.0,
        )


def figure_legend(axes: "Sequence[Axes]", extra: dict[str, "Artist"] | None = None) -> None:
    """One legend below their figure, in place of their own, with as many columns as fit."""
    found, figure = entries(*axes) | (extra or {}), axes[0].figure
    for ax in axes:
        if (own := ax.get_legend()) is not None:
            own.remove()
    width = _LETTERS_AN_INCH * figure.bbox.width / figure.dpi
    columns = max(int(width / (max(map(len, found)) + _KEY_LETTERS)), 1)
    figure.legend(
        found.values(), found.keys(), loc="outside lower center", ncols=columns, frameon=False
    )


def check_axes(axes: tuple[int, ...], n: int) -> None:
    if len(set(axes)) < len(axes) or not all(0 <= axis < n for axis in axes):
        raise ValueError(f"The axes must differ and be below the dimension, {n}; got {axes}.")
