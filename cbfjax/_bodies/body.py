"""A robot's body, as spheres that move with its position."""

import copy
import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Jittable, Numeric, Scalar, UserFunction, non_negative, positive
from .._geometry.outline import as_vertices, enclosed
from .._indexing import POSITION_ALONE, check_indices
from .footprint import Footprint, discs_over


def _at_the_position(q: Array) -> Array:
    return q[None, :]


Numbers = tuple[tuple[float, ...], ...]


class Scope(NamedTuple):
    """What is proved of a fitted body, and how far. Limits are (lower, upper) on q."""

    curvature_limits: Numbers  # within which the curvature and the slopes hold
    pair_limits: Numbers  # within which the pairs miss no contact
    dropped: tuple[tuple[str, str], ...]  # links that lost pairs of spheres on sampled evidence
    stand_ins: int  # the last so many spheres
    slopes: Numbers  # how fast each coordinate can move each sphere
    pair_slopes: Numbers  # and change the gap of each pair


class Body(Jittable):
    """Spheres that enclose a robot. A robot from a file has one as `robot.body`.

    Args:
        centres: `centres(q) -> (k, d)`, a smooth function that places the k spheres in a workspace
            of d dimensions.
        radii: one radius, or one for each sphere.
        curvature: how fast a centre's path can bend. A number K promises ‖c″‖ ≤ K along every
            line of unit speed in q. An array H of shape (k, n, n) promises
            ‖cᵢ″‖ ≤ Σ Hᵢⱼₗ|Δⱼ||Δₗ| along q + sΔ. Without it, it is estimated from samples.
        names: the link of each sphere.
        pairs: the pairs of spheres that `SelfCollision` keeps apart. By default these are all
            that do not always touch.
        fixed: the spheres that walls and obstacles ignore, such as those that cannot move.
        overshoot: how far the spheres stand out from the true shape, if that is known.

    ```python
    import jax.numpy as jnp
    import cbfjax as cj

    def elbow_and_hand(q):
        angles = jnp.cumsum(q)
        return jnp.cumsum(jnp.stack([jnp.cos(angles), jnp.sin(angles)], axis=1), axis=0)

    body = cj.Body(elbow_and_hand, 0.1, names=["elbow", "hand"])
    assert body.centres(jnp.zeros(2)).tolist() == [[1, 0], [2, 0]]
    ```
    """

    centres: UserFunction
    radii: Float[Array, "..."]
    curvature: Float[Array, "..."] | None
    names: tuple[str, ...] | None = eqx.field(static=True)
    pairs: tuple[tuple[int, int], ...] | None = eqx.field(static=True, repr=False)
    fixed: tuple[int, ...] | None = eqx.field(static=True)
    overshoot: float | None = eqx.field(static=True)
    _stand_offs: Float[Array, "..."] | None  # of each sphere; 0 where it keeps the safe set's
    _scope: Scope | None = eqx.field(static=True, repr=False)

    def __init__(
        self,
        centres: Callable[..., Numeric],
        radii: Numeric,
        *,
        curvature: Numeric | None = None,
        names: Iterable[str] | None = None,
        pairs: Iterable[Iterable[int]] | None = None,
        fixed: Iterable[int] | None = None,
        overshoot: float | None = None,
    ) -> None:
        self.centres = (
            centres if isinstance(centres, UserFunction) else UserFunction("centres", centres)
        )
        self.radii = non_negative("radii", radii)
        if self.radii.ndim > 1:
            raise ValueError(f"radii must be one number or a flat list, got {self.radii.shape}.")
        self.curvature = None if curvature is None else non_negative("curvature", curvature)
        self.names = None if names is None else tuple(map(str, names))
        self.pairs = None if pairs is None else tuple((int(i), int(j)) for i, j in pairs)
        self.fixed = None if fixed is None else tuple(map(int, fixed))
        self.overshoot = None if overshoot is None else float(overshoot)
        self._scope = self._stand_offs = None

    def _with_scope(self, scope: Scope | None) -> "Body":
        scoped = copy.copy(self)
        object.__setattr__(scoped, "_scope", scope)
        return scoped

    def with_stand_off(self, stand_off: Scalar | Mapping[str, Scalar]) -> "Body":
        """The same body, whose links come to rest so far from what they avoid, in its own units.

        Give a length for each link by name, or one for all. A link that is not named keeps what it
        had, which at first is the safe set's stand-off. Two links keep the larger of their two.
        """
        if self._is_ball or self._is_footprint:
            raise ValueError("A ball or a footprint is one link, so give design its stand_off.")
        if not isinstance(stand_off, Mapping):
            return self._with_stand_offs(positive("stand_off", stand_off))
        if self.names is None:
            raise ValueError("The body's links have no names: give it names=, or give one number.")
        each = jnp.zeros(len(self.names)) if self._stand_offs is None else self._stand_offs
        for link, length in stand_off.items():
            if link not in self.names:
                links = ", ".join(dict.fromkeys(self.names))
                raise ValueError(f"The body has no spheres on {link!r}. Its links are {links}.")
            own = positive(f"The stand-off of {link}", length)
            each = jnp.where(np.array(self.names) == link, own, each)
        return self._with_stand_offs(each)

    def _with_stand_offs(self, stand_offs: Numeric | None) -> "Body":
        if stand_offs is None:
            return self
        each, changed = non_negative("stand_offs", stand_offs), copy.copy(self)
        if each.shape not in ((), (len(self.names or ()),)):
            raise ValueError(f"stand_offs must be one for each sphere, got shape {each.shape}.")
        object.__setattr__(changed, "_stand_offs", each)
        return changed

    @staticmethod
    def ball(radius: Scalar) -> "Body":
        """One ball around the position itself, for a drone or a mobile robot."""
        if non_negative("radius", radius).shape:
            raise ValueError(f"radius must be a single number, got {radius!r}.")
        return Body(_at_the_position, radius, curvature=0.0, names=["ball"], fixed=())

    @staticmethod
    def footprint(polygon: Numeric, overshoot: float | None = None) -> "Body":
        """A mobile robot's outline, covered by discs that turn with its heading.

        Args:
            polygon: its vertices in order, as (ahead, left) of the point that the state gives.
            overshoot: how far the discs stand out. The default is a sixteenth of the width.
        """
        vertices = as_vertices("polygon", polygon)
        asked = None if overshoot is None else float(positive("overshoot", overshoot))
        return Body._of_discs(vertices, *discs_over(enclosed("polygon", vertices), asked))

    @staticmethod
    def _of_discs(polygon: np.ndarray, discs: np.ndarray, overshoot: float) -> "Body":
        centres = Footprint(jnp.asarray(discs[:, :2]), tuple(map(tuple, polygon.tolist())))
        names = ["footprint"] * len(discs)
        return Body(centres, discs[:, 2], curvature=0.0, names=names, fixed=(), overshoot=overshoot)

    @property
    def _is_footprint(self) -> bool:
        return isinstance(self.centres.arrays, Footprint)

    @property
    def _offsets(self) -> Float[Array, "k 2"]:
        """The centres of a footprint or a ball, in the robot's own frame."""
        return (
            self.centres.arrays.offsets
            if self._is_footprint
            else jnp.zeros((1, 2), self.radii.dtype)
        )

    @property
    def _is_ball(self) -> bool:
        return self.centres.rest[0] == (_at_the_position,)

    @property
    def _drawn_radii(self) -> Array:
        """NaN for the stand-ins, which are no part of the robot's shape."""
        count = self._scope.stand_ins if self._scope else 0
        return self.radii.at[-count:].set(jnp.nan) if count else self.radii

    def _shape(self, n: int) -> tuple[int, int]:
        """(k, d), once the other fields are checked against it."""
        if self._is_footprint and n != 2:
            raise ValueError(f"A footprint moves on a floor, but the region has dimension {n}.")
        if self._scope is None and not (self._is_ball or self._is_footprint):
            check_indices("centres(q)", self.centres, POSITION_ALONE, n)
        shape = jax.eval_shape(lambda: jnp.asarray(self.centres(jnp.zeros(n)))).shape
        if len(shape) != 2 or 0 in shape:
            raise ValueError(f"centres(q) must return shape (spheres, dimension), got {shape}.")
        k = shape[0]
        if self.radii.shape not in ((), (k,)) or len(self.names or range(k)) != k:
            raise ValueError(f"centres(q) gives {k} spheres, so give {k} radii and {k} names.")
        listed = [*(self.fixed or ()), *itertools.chain.from_iterable(self.pairs or ())]
        if any(not 0 <= index < k for index in listed):
            raise ValueError(f"pairs and fixed must hold sphere numbers from 0 to {k - 1}.")
        return k, shape[1]

    def __repr__(self) -> str:
        count = len(self.radii) if self.radii.ndim else len(self.names or ())
        overshoot = "" if self.overshoot is None else f", overshoot {self.overshoot:.3g}"
        return f"Body({count or 'some'} sphere{'s' * (count != 1)}{overshoot})"
