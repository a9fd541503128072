"""A robot and its things as arrays, and what follows from where the things are now."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._bodies.body import Body
from .._linalg import matmul
from .._robots.chain import Centres, rows
from .._robots.description import Description
from .._robots.reach import levers
from .._robots.tree import tree_of
from .._stopping.stopping import FAR
from .allowances import Rules, Shape, as_obstacles, by_pair, depths_of
from .carried import BOX_POINTS, FIRST_CORNER, Carried, Reach, box_points, covers, placed
from .things import WORLD, Things
from .touching import Geometry, Layout


class Arrangement(NamedTuple):
    """What changes when a thing is picked up, put down or moved."""

    centres: Carried
    radii: Float[Array, " k"]  # −FAR for the covers of what is not held
    bends: Float[Array, "k n n"]
    slopes: Float[Array, "k n"]  # how fast each coordinate can move each point
    pair_slopes: Float[Array, "pairs n"]  # and change each pair's gap
    is_tested: Bool[Array, " pairs"]
    is_usable: Bool[Array, ""]


class Workcell(eqx.Module):
    layout: Layout
    geometry: Geometry
    spheres: Body  # the robot's own, without its stand-ins
    sphere_levers: Float[Array, "spheres parts"]
    reach: Reach
    points: Float[Array, "points 3"]  # of the movable things, each in its thing's frame
    radii: Float[Array, " points"]
    depths: Float[Array, " pairs"]  # 0 where no contact is allowed
    speeds: Float[Array, " limited"]
    owners: tuple[int, ...] = eqx.field(static=True)  # the thing of each box
    allowed: tuple[int, ...] = eqx.field(static=True)  # among the pairs
    limited: tuple[int, ...] = eqx.field(static=True)  # those whose speed is finite

    def arranged(self, things: Things) -> Arrangement:
        layout, dtype, own = self.layout, self.depths.dtype, self.spheres
        robot, holding = own.centres.unwrap(), things.holding().astype(dtype)
        assert isinstance(robot, Centres) and own.curvature is not None
        owners = np.array(self.owners, int)[layout.box_of]
        points, radii = self.points, [own.radii]
        rates, bends = [self.sphere_levers], [own.curvature]
        is_free = [jnp.asarray(np.isin(range(len(layout.links)), layout.free))]
        if self.owners:
            points = placed(rows(jnp.asarray(things.poses, dtype), owners), points)
            corners = points[len(layout.covers) :].reshape(-1, BOX_POINTS, 3)[:, FIRST_CORNER:]
            of_boxes = self.reach.levers(rows(holding, self.owners), corners)
            is_free.append(rows(holding[:, WORLD], owners) == 0)
            radii.append(jnp.where(is_free[1], self.radii, -FAR))
            rates.append(rows(of_boxes, layout.box_of))
            bends.append(rows(self.reach.curvature(of_boxes), layout.box_of))

        def with_origin(parts: list[Array]) -> Array:
            return jnp.concatenate([*parts, jnp.zeros_like(parts[0][:1])])

        centres = Carried(robot, points, holding, tuple(owners.tolist()))
        moves, rate, can_move = centres.moves(), with_origin(rates), with_origin(is_free)
        first, second, _ = layout.pairs.T
        # A joint that moves both sides as one does not change their gap.
        own_only, other_only = (
            rows(moves, a) * (1 - rows(moves, b)) for a, b in ((first, second), (second, first))
        )
        apart = own_only * rows(rate, first) + other_only * rows(rate, second)
        is_beyond = jnp.max(other_only, axis=1) == 0
        is_rigid = is_beyond & (jnp.max(own_only, axis=1) == 0)
        may_grip = np.isin(range(len(first)), self.allowed) & (first < len(layout.links))
        grips = may_grip & is_beyond & rows(can_move, second)
        is_tested = ~(is_rigid | grips) & (rows(can_move, first) | rows(can_move, second))
        coupling = jnp.asarray(np.abs(tree_of(things.description).coupling), dtype)
        slopes = matmul(rate, coupling), matmul(apart, coupling)
        sizes = with_origin(radii), with_origin(bends)
        return Arrangement(centres, *sizes, *slopes, is_tested, things.are_usable())


def workcell_of(
    description: Description,
    body: Body,
    shapes: list[Shape],
    movable: tuple[str, ...],
    allow: Rules,
    depth: Rules,
) -> tuple[Workcell, Things]:
    """With the things as they lie at first."""
    tree, scope, centres = tree_of(description), body._scope, body.centres.unwrap()
    assert scope and isinstance(centres, Centres) and body.names and body.curvature is not None
    count, dtype = len(body.names) - scope.stand_ins, body.radii.dtype
    if clashes := sorted({one.thing for one in shapes} & set(body.names)):
        raise ValueError(f"{clashes} are the names of links. Give the things other names.")
    fixed = [one for one in shapes if one.thing not in movable]
    boxes = [one for one in shapes if one.thing in movable]
    frames = {one.thing: one for one in reversed(boxes)}
    local = [_seen_from(frames[one.thing], one) for one in boxes]
    around = [covers(*one[1:]) for one in local]
    layout = Layout(
        body.names[:count],
        tuple(i for i in range(count) if i not in (body.fixed or ())),
        tuple(box for box, (points, _) in enumerate(around) for _ in points),
        *(tuple(one.thing for one in some) for some in (boxes, fixed)),
    )
    speeds, radii = by_pair("allow", allow, layout), np.asarray(body.radii)[:count]
    depths = depths_of(layout, speeds > 0, depth, fixed + boxes, radii)

    def array(values: object, *shape: int) -> Array:
        own = np.asarray(values, dtype)
        return jnp.asarray(own.reshape(shape or own.shape))

    travel, parts = np.array(scope.curvature_limits), np.r_[: len(tree.parents), WORLD]
    points, carriers = np.asarray(centres.points, float)[:count], centres.carriers[:count]
    spheres = Centres(centres.chain, array(points), carriers)
    of_things = [*(one for one, _ in around), *(box_points(*one[1:4]) for one in local)]
    cell = Workcell(
        layout,
        Geometry(
            as_obstacles(fixed) if fixed else None,
            array([one.half for one in boxes], -1, 3),
            array([one.radius for one in boxes]),
        ),
        Body(spheres, array(radii), curvature=array(np.asarray(body.curvature)[:count])),
        array(levers(tree, np.array(carriers), points, travel)),
        Reach(
            *map(array, Reach.tables(tree, levers(tree, parts, np.zeros((len(parts), 3)), travel)))
        ),
        array(np.concatenate([np.zeros((0, 3)), *of_things])),
        array([around[box][1] for box in layout.covers] + [0.0] * BOX_POINTS * len(boxes)),
        array(depths),
        array(speeds[np.isfinite(speeds)]),
        tuple(movable.index(one.thing) for one in boxes),
        *(tuple(np.flatnonzero(flags).tolist()) for flags in (speeds > 0, np.isfinite(speeds))),
    )
    poses = [np.c_[frames[name].axes, frames[name].centre] for name in movable]
    holders = array([WORLD] * len(movable))
    return cell, Things(array(poses, -1, 3, 4), holders, movable, description)


def _seen_from(frame: Shape, shape: Shape) -> Shape:
    back = frame.axes.T
    return shape._replace(centre=back @ (shape.centre - frame.centre), axes=back @ shape.axes)
