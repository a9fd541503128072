"""A run as an animated GIF."""

import io
import os
from pathlib import Path

import jax
import numpy as np
from matplotlib.artist import Artist
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from PIL import Image

from .._arrays import whole_number
from .._atomic import write_atomically
from .._filter import SafetyFilter
from .._simulate import AnyRun
from .._simulate.experiment import AnyFilter
from . import drawing, shapes
from .labels import Labels, one_filter, positions
from .style import ACTED, BLUE, INK, ORANGE, acted, figure_legend

_MOST_FRAMES = 2000
_SHORTEST_FRAME = 20  # in ms; browsers slow down anything shorter


def animate(
    run: AnyRun,
    filt: AnyFilter,
    path: str | os.PathLike[str],
    axes: tuple[int, int] | None = None,
    *,
    frames: int = 120,
    labels: Labels = None,
) -> None:
    """Save one run as a GIF that plays in real time. A robot is orange while its filter acts.

    Args:
        axes: the coordinates to show, by default the first two. An arm with a body is shown in
            its workspace, by default from the side.
        frames: the most to draw, up to 2,000.
        labels: (name, unit) pairs to use in place of the filter's own.
    """
    if Path(path).suffix.lower() != ".gif":
        raise ValueError(f"{path} must end in .gif.")
    if run.ts.ndim != 1:
        raise ValueError(f"An animation shows one run, but this is a batch of {len(run.ts)}.")
    if whole_number("frames", frames, least=2) > _MOST_FRAMES:
        raise ValueError(f"frames may be {_MOST_FRAMES:,} at most, got {frames:,}.")
    write_atomically(Path(path), as_gif(run, one_filter(filt), axes, frames, labels))


def as_gif(
    run: AnyRun, filt: SafetyFilter, axes: tuple[int, int] | None, frames: int, labels: Labels
) -> bytes:
    ts, n = np.asarray(run.ts), filt.system.layout.dim
    frames = min(frames, max(2, int(1000 * ts[-1] / _SHORTEST_FRAME)))
    shown = np.unique(np.linspace(0, len(ts) - 1, frames).round().astype(int))
    qs = np.asarray(run.xs)[..., :n].reshape(len(ts), -1, n)
    colours = np.where(acted(run).reshape(len(ts), -1), ORANGE, BLUE)
    scene, body = getattr(run, "obstacles", None), shapes.body_of(filt)
    seen = None if scene is None else jax.device_get(jax.jit(jax.vmap(scene.__call__))(ts[shown]))

    figure = Figure(figsize=(6, 5.6), dpi=90, layout="constrained")
    canvas, ax = FigureCanvasAgg(figure), figure.subplots()
    radius, spheres = getattr(run, "radius", None), None
    if body is not None and not shapes.is_on_floor(body) and len(qs[0]) == 1:
        spheres = shapes.centres_at(body, qs[shown, 0])
        axes = axes or (0, min(spheres.shape[-1], 3) - 1)
        shapes.add_workspace(ax, filt, body, spheres, axes, None if scene is None else scene(0.0))
    elif n == 1:
        qs, seen = np.stack([np.broadcast_to(ts[:, None], qs.shape[:2]), qs[..., 0]], -1), None
        axes, radius = (0, 1), None
        drawing.add_region_over_time(ax, filt.safe_set.region)
        shapes.add_obstacles_over_time(ax, filt, run)
        ax.set(xlim=(0, ts[-1]), xlabel="time (s)", ylabel=str(positions(1, labels, filt)[0]))
    else:
        axes = axes or (0, 1)
        drawing.region(ax, filt.safe_set.region, axes, labels=positions(n, labels, filt))
        shapes.add_floor(ax, filt, axes)
        radius = body.radii if radius is None and body is not None and body._is_ball else radius
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
    view = axes

    def moving(frame: int) -> list[Artist]:
        k = shown[frame]
        added: list[Artist] = []
        if seen is not None:
            added += shapes.add_obstacles(ax, jax.tree.map(lambda rows: rows[frame], seen), view)
        if spheres is not None and body is not None:
            return [
                *added,
                shapes.add_spheres(ax, spheres[frame], body._drawn_radii, view, colours[k]),
            ]
        added += ax.plot(*qs[: k + 1][..., list(view)].transpose(2, 0, 1), color=BLUE, lw=0.6)
        if body is not None and body._is_footprint:
            added.append(shapes.add_robots(ax, body, np.atleast_2d(run.xs[k]), view, colours[k]))
        elif radius is not None:
            added.append(shapes.add_spheres(ax, qs[k], radius, view, colours[k]))
        return [*added, ax.scatter(qs[k, :, view[0]], qs[k, :, view[1]], s=9, c=colours[k])]

    # The layout can push the title of axes with a fixed aspect off the page, but not the figure's.
    first, clock = moving(0), figure.suptitle("t", color=INK, fontsize="medium", alpha=0)
    figure_legend([ax], {"robot": Patch(color=BLUE), ACTED: Patch(color=ORANGE)})
    for artist in first:
        artist.remove()
    # All that stays still is drawn once.
    canvas.draw()
    background, images = canvas.copy_from_bbox(figure.bbox), []
    for frame, k in enumerate(shown):
        canvas.restore_region(background)
        clock.set(text=f"t = {ts[k]:.2f} s", alpha=1)
        figure.draw_artist(clock)
        for artist in moving(frame):
            ax.draw_artist(artist)
            artist.remove()
        image = Image.fromarray(np.asarray(canvas.buffer_rgba())[..., :3])
        images.append(image.quantize(128, Image.Quantize.FASTOCTREE))
    # A GIF counts in hundredths of a second, and the last frame lingers.
    lengths = np.maximum(10 * np.diff(np.round(100 * ts[shown])), _SHORTEST_FRAME).astype(int)
    file, lasting = io.BytesIO(), [*np.minimum(lengths, 60_000).tolist(), 1000]
    images[0].save(file, "GIF", save_all=True, append_images=images[1:], duration=lasting, loop=0)
    return file.getvalue()
