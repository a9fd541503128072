"""Draw obstacles and bodies, as their shadows on two axes."""

import contextlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from matplotlib.collections import Collection, PolyCollection
from matplotlib.colors import to_rgba_array
from matplotlib.typing import ColorType

from .._arrays import AnyArray, Numeric, Scalar
from .._bodies.body import Body
from .._bodies.footprint import placed
from .._constraints.avoid import Avoid
from .._constraints.inside import Inside
from .._filter import SafetyFilter
from .._geometry import Region
from .._obstacles.obstacles import Obstacles
from .._simulate import AnyRun
from . import drawing
from .labels import in_space
from .style import BLUE, GREY, INK, check_axes, legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ANGLES = (np.arange(48) + 0.5) * np.pi / 24
_AROUND = np.stack([np.cos(_ANGLES), np.sin(_ANGLES)], axis=1)
_MOVING = "#b3567a"
_SQUARE = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])


def obstacles(ax: "Axes", obstacles: Obstacles, axes: tuple[int, int] = (0, 1)) -> None:
    """Obstacles, with an arrow to where a known velocity takes each in a second.

    For those of a run, pass `run.obstacles(t)`. In more dimensions, their shadows on `axes`.
    """
    if not isinstance(obstacles, Obstacles):
        raise ValueError(f"obstacles must be cbfjax.Obstacles(centres, radii), got {obstacles!r}.")
    add_obstacles(ax, obstacles, axes)
    ax.autoscale_view()
    ax.set_aspect("equal")
    if not ax.get_xlabel():
        _name_space(ax, obstacles.centres.shape[1], axes)
    legend(ax)


def body(
    ax: "Axes",
    filt: SafetyFilter | Body,
    q: Numeric,
    obstacles: Obstacles | None = None,
    axes: tuple[int, int] = (0, 1),
) -> None:
    """The spheres of a filter's body at the position `q`, in its workspace.

    The filter's fixed obstacles and the regions of its `Inside` are drawn too, and so are any
    `obstacles` given here. A `Body` may stand in for the filter. For a footprint, `q` is the pose
    (x, y, θ).
    """
    own = filt if isinstance(filt, Body) else body_of(filt)
    if own is None:
        raise ValueError(
            "This filter has no body. Give it constraints.Avoid(body), or pass a Body."
        )
    centres = centres_at(own, np.asarray(q, float)[None])
    add_workspace(ax, filt, own, centres, axes, obstacles)
    if obstacles is not None:
        add_obstacles(ax, obstacles, axes)
    add_spheres(ax, centres[0], own._drawn_radii, axes)
    if own._is_footprint:
        add_robots(ax, own, np.append(np.asarray(q), 0)[None, :3], axes, INK)
    legend(ax)


def body_of(filt: SafetyFilter) -> Body | None:
    return next((one.body for one in filt.safe_set.constraints if hasattr(one, "body")), None)


def centres_at(body: Body, positions: np.ndarray) -> np.ndarray:
    return np.asarray(jax.jit(jax.vmap(lambda q: jnp.asarray(body.centres(q))))(positions))


def obstacles_at(scene: Callable[[Array], Obstacles], t: Scalar) -> Obstacles:
    """As one program, since a crowd's operations take seconds to compile one by one."""
    return jax.jit(lambda t: scene(t))(t)


def fixed_obstacles(filt: SafetyFilter | Body) -> list[Obstacles]:
    kinds = () if isinstance(filt, Body) else filt.safe_set.constraints
    return [one.obstacles for one in kinds if isinstance(one, Avoid) and one.obstacles is not None]


def add_workspace(
    ax: "Axes",
    filt: SafetyFilter | Body,
    body: Body,
    centres: np.ndarray,
    axes: tuple[int, int],
    seen: Obstacles | None,
) -> None:
    """All that stays still, in a view that holds the `centres` and the obstacles' centres."""
    size, fixed = centres.shape[-1], fixed_obstacles(filt)
    check_axes(axes, size)
    others = [one for one in (*fixed, seen) if one is not None]
    points = [np.asarray(one.centres)[np.asarray(one.mask) != 0] for one in others]
    whole = np.concatenate([centres.reshape(-1, size), *points])
    whole = whole[np.isfinite(whole).all(axis=1)]
    pad = float(np.max(body.radii)) + 0.15 * np.ptp(whole, axis=0).max() + 1e-3
    lower, upper = whole.min(axis=0) - pad, whole.max(axis=0) + pad
    for one in () if isinstance(filt, Body) else filt.safe_set.constraints:
        if isinstance(one, Inside):  # it may be unbounded, so it is cut beyond the view
            with contextlib.suppress(ValueError):  # none of it is in view
                drawing.add_region(ax, one.region & Region.box(lower - pad, upper + pad), axes)
    for group in fixed:
        add_obstacles(ax, group, axes)
    xlim, ylim = ((lower[axis], upper[axis]) for axis in axes)
    ax.set(xlim=xlim, ylim=ylim, aspect="equal")
    _name_space(ax, size, axes)


def add_spheres(
    ax: "Axes", centres: AnyArray, radii: AnyArray, axes: tuple[int, int], colour: ColorType = BLUE
) -> Collection:
    radii = np.broadcast_to(radii, len(centres))
    outlines = np.asarray(centres)[:, None, list(axes)] + radii[:, None, None] * _AROUND
    return _add(ax, outlines, colour, "robot", zorder=3)


def add_robots(
    ax: "Axes", body: Body, qs: np.ndarray, axes: tuple[int, int], colour: ColorType = BLUE
) -> Collection:
    """A ball at each position, or a footprint at each pose. The rows may be whole states."""
    if body._is_ball:
        return add_spheres(ax, qs, body.radii, axes, colour)
    poses = np.where(np.arange(3) < 2 + qs.shape[1] % 2, qs[:, :3], 0)  # a point mass cannot turn
    outlines = jax.jit(placed)(poses, np.array(body.centres.arrays.polygon))
    return _add(ax, np.asarray(outlines)[..., list(axes)], colour, "robot", zorder=3)


def add_floor(ax: "Axes", filt: SafetyFilter, axes: tuple[int, int]) -> None:
    """The fixed obstacles, and the walls that `Inside` adds, for a body in the region itself."""
    for one in filt.safe_set.constraints:
        if isinstance(one, Inside) and np.isfinite(one.region.bounds).all():
            drawing.add_region(ax, one.region, axes)
    drawing.add_zones(ax, filt.safe_set, axes)
    for group in fixed_obstacles(filt):
        add_obstacles(ax, group, axes)


def is_on_floor(body: Body | None) -> bool:
    """Whether it is drawn in the region itself."""
    return body is not None and (body._is_ball or body._is_footprint)


def add_obstacles(ax: "Axes", seen: Obstacles, axes: tuple[int, int]) -> list[Collection]:
    check_axes(axes, seen.centres.shape[1])
    seen, plane, added = jax.device_get(seen), list(axes), []
    centres, outlines = seen.centres[:, plane], _outlines(seen, plane)
    velocities = 0 * centres if seen.velocities is None else seen.velocities[:, plane]
    present, known = seen.mask != 0, np.any(velocities != 0, axis=1)
    gains = seen.acceleration is not None and seen.acceleration > 0
    moving, points = known | (seen.speed > 0) | gains, ~np.any(np.ptp(outlines, axis=1), axis=1)
    for kind, colour, label in (~moving, GREY, "obstacle"), (moving, _MOVING, "moving obstacle"):
        if np.any(chosen := present & kind & ~points):
            added.append(_add(ax, outlines[chosen], colour, label, zorder=1.5))
        if np.any(chosen := present & kind & points):
            across, up = centres[chosen].T
            added.append(ax.scatter(across, up, s=2, color=colour, label=label))
    for field in seen.fields or ():
        others = tuple(set(range(field.distances.ndim)) - set(axes))
        shadow = np.min(field.distances, axis=others) < field.resolution / 2
        cells = np.argwhere(shadow if axes[0] < axes[1] else shadow.T)
        middles = field.origin[None, plane] + field.resolution * cells
        squares = middles[:, None] + field.resolution / 2 * _SQUARE[None]
        added.append(_add(ax, np.asarray(squares), GREY, "obstacle", zorder=1.5))
    if np.any(chosen := present & known):
        scale: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "scale": 1, "width": 0.004}
        added.append(ax.quiver(*centres[chosen].T, *velocities[chosen].T, color=INK, **scale))
    return added


def add_obstacles_over_time(ax: "Axes", filt: SafetyFilter, run: AnyRun) -> None:
    """For a robot on a line, whose other axis is the time."""
    ts, scene = np.asarray(run.ts), getattr(run, "obstacles", None)
    groups = [(one, GREY) for one in fixed_obstacles(filt)]
    groups += [] if scene is None else [(jax.jit(jax.vmap(scene.__call__))(ts), _MOVING)]
    for seen, colour in jax.device_get(groups):
        if seen.centres.shape[-1] == 1:
            reach = seen.radii + (0 if seen.half_sizes is None else seen.half_sizes[..., 0])
            middle = np.where(seen.mask != 0, seen.centres[..., 0], np.nan) + 0 * ts[:, None]
            for low, high in zip((middle - reach).T, (middle + reach).T, strict=True):
                ax.fill_between(ts, low, high, color=colour, alpha=0.45, label="obstacle")


def _outlines(seen: Obstacles, plane: list[int]) -> np.ndarray:
    """The farthest point of each shadow in each direction."""
    outlines = seen.centres[:, None, plane] + seen.radii[:, None, None] * _AROUND
    if seen.half_sizes is None:
        return np.asarray(outlines)
    turns = np.eye(seen.centres.shape[1])[None] if seen.rotations is None else seen.rotations
    edges = turns[:, plane] * seen.half_sizes[:, None]
    return np.asarray(outlines + np.sign(_AROUND @ edges) @ edges.transpose(0, 2, 1))


def _add(
    ax: "Axes", outlines: np.ndarray, colour: ColorType, label: str, zorder: float
) -> Collection:
    faces = to_rgba_array(colour, 0.45)
    shapes = PolyCollection(
        list(outlines),
        facecolors=faces,
        edgecolors=colour,
        linewidths=0.7,
        label=label,
        zorder=zorder,
    )
    return ax.add_collection(shapes)


def _name_space(ax: "Axes", size: int, axes: tuple[int, int]) -> None:
    ax.set(xlabel=str(in_space(size)[axes[0]]), ylabel=str(in_space(size)[axes[1]]))
