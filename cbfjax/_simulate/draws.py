"""Named parameters of the world and of the policy, which each run draws for itself."""

import functools
import math
import zlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, PRNGKeyArray

from .._arrays import Scalar, UserFunction, is_traced
from .._leaves import (
    HOW_TO_NAME,
    changed,
    exposed,
    matching,
    named_leaves,
    short_names,
    split_index,
)
from .._systems.base import System
from .._uncertainty import Uncertainty
from .distributions import Distribution, as_distribution
from .plant import StatefulPlant
from .policy import Policy

_STREAM = 2**20 + 1  # of a run's key
_SIZES = "delay", "disturbance", "lag", "noise", "obstacle_error"  # of an `Uncertainty`
_MOST_DELAY = 1000  # holds

Values = dict[str, Array]


class Parts(NamedTuple):
    """What a name can lie in, in the order in which it is looked for."""

    system: System | UserFunction | None
    plant: StatefulPlant | None
    disturbance: UserFunction | None
    policy: Policy

    @staticmethod
    def of(
        system: System, world: Uncertainty, policy: Policy, plant: StatefulPlant | None
    ) -> "Parts":
        true = system if world.plant is None else world.plant
        force = world.disturbance if isinstance(world.disturbance, UserFunction) else None
        return Parts(true if plant is None else None, plant, force, policy)


class _Target(NamedTuple):
    name: str  # as the user wrote it
    part: str  # a field of `Parts`, or "uncertainty"
    leaf: str
    entry: tuple[int, ...]
    shape: tuple[int, ...]


class Draws(eqx.Module):
    """Each distribution gives the values of one group of targets, end to end if it has several."""

    distributions: tuple[Distribution, ...]
    groups: tuple[tuple[_Target, ...], ...] = eqx.field(static=True)
    dt: float | None = eqx.field(static=True)

    @property
    def targets(self) -> list[_Target]:
        return [target for group in self.groups for target in group]

    def values(self, key: PRNGKeyArray, dtype: DTypeLike) -> Values:
        """A name has a stream of its own, so no other draw of the run changes it."""
        key, values = jax.random.fold_in(key, _STREAM), {}
        for distribution, group in zip(self.distributions, self.groups, strict=True):
            own = jax.random.fold_in(key, zlib.crc32(group[0].name.encode()) >> 1)
            drawn = distribution.draw(own, dtype).astype(dtype)
            flat = jnp.broadcast_to(drawn, _shape_of(group)).ravel()
            for target in group:
                value, flat = jnp.split(flat, [math.prod(target.shape)])
                values[target.name] = value.reshape(target.shape)
        if "delay" in values and self.dt:
            values["delay"] = jnp.round(values["delay"] / self.dt) * self.dt
        return values

    def applied(
        self, values: Values, parts: Parts, world: Uncertainty
    ) -> tuple[Parts, Uncertainty]:
        for target in self.targets:
            value = values[target.name]
            if target.part != "uncertainty":
                put = functools.partial(_put, target.entry, value)
                part = changed(getattr(parts, target.part), target.leaf, put)
                parts = parts._replace(**{target.part: part})
            elif target.leaf != "delay":  # The world keeps the longest, which sizes the queue.
                world = world._with(**{target.leaf: _as_size(target.leaf, value)})
        return parts, self.holding(parts, world)

    def holding(self, parts: Parts, world: Uncertainty) -> Uncertainty:
        drawn = {target.part for target in self.targets}
        world = world._with(plant=parts.system) if "system" in drawn else world
        return world._with(disturbance=parts.disturbance) if "disturbance" in drawn else world


def _put(entry: tuple[int, ...], value: Array, leaf: Array) -> Array:
    return leaf.at[entry].set(value.astype(leaf.dtype)) if entry else value.astype(leaf.dtype)


def _as_size(name: str, value: Scalar) -> Scalar | tuple[Scalar, Scalar]:
    return (value, value) if name == "lag" else value


def _shape_of(group: tuple[_Target, ...]) -> tuple[int, ...]:
    return group[0].shape if len(group) == 1 else (sum(math.prod(one.shape) for one in group),)


def as_draws(
    given: object, parts: Parts, world: Uncertainty, dt: float | None
) -> tuple[Draws, Parts, Uncertainty]:
    """With parts in which each name is a leaf, and a world that has each size at its largest."""
    groups, distributions = [], []
    for names, source in as_mapping(given).items():
        group = []
        for name in names if isinstance(names, tuple) and names else (names,):
            parts, target = _find(name, parts)
            group.append(target)
        groups.append(tuple(group))
        distributions.append(as_distribution(repr(names), source, _shape_of(groups[-1])))
    draws = Draws(tuple(distributions), tuple(groups), dt)
    _check_apart(draws.targets, parts)
    for distribution, own in zip(distributions, groups, strict=True):
        for target in own:
            if target.part == "uncertainty":
                largest = _largest(distribution, own, target, dt)
                world = world._with(**{target.leaf: _as_size(target.leaf, largest)})
    return draws, parts, draws.holding(parts, world)


def as_mapping(given: Any) -> dict[Any, Any]:
    if hasattr(given, "columns"):  # A data frame's rows were measured together.
        names = tuple(given.columns)
        return {names: np.asarray(given)} if len(names) > 1 else {names[0]: given[names[0]]}
    if not isinstance(given, Mapping):
        raise ValueError(
            'draws must map names to values, as {"mass": scipy.stats.norm(1.0, 0.1)} does, or be '
            f"a data frame; got {type(given).__name__}."
        )
    return {k[0] if isinstance(k, tuple) and len(k) == 1 else k: v for k, v in given.items()}


def _find(name: str, parts: Parts) -> tuple[Parts, _Target]:
    if name in _SIZES:
        return parts, _Target(name, "uncertainty", name, (), ())
    path, entry = split_index(name)
    first, _, rest = path.partition(".")
    places = [(first, rest)] if first in Parts._fields and rest else []
    for part, leaf in places or [(part, path) for part in Parts._fields]:
        opened = exposed(getattr(parts, part), leaf)
        if found := matching(opened, leaf):
            shape = np.shape(next(iter(found.values())))
            if len(entry) > len(shape) or any(np.greater_equal(entry, shape[: len(entry)])):
                raise ValueError(f"{path} has shape {shape}, so there is no {name}.")
            target = _Target(name, part, leaf, entry, shape[len(entry) :])
            return parts._replace(**{part: opened}), target
    known = [
        f"{part}.{word}"
        for part, tree in parts._asdict().items()
        for word in short_names(list(named_leaves(tree)))
    ]
    raise ValueError(
        f"No parameter is named {name!r}. The names include {', '.join([*known, *_SIZES])}. "
        + HOW_TO_NAME
    )


def _check_apart(targets: list[_Target], parts: Parts) -> None:
    """Otherwise a column of the table would hold a value that the run never had."""
    for k, one in enumerate(targets):
        if one.name == "disturbance" and parts.disturbance is not None:
            raise ValueError(
                "The disturbance is a function, so it has no bound to draw. Name one of its own "
                'parameters, as in "disturbance.speed".'
            )
        for other in targets[:k]:
            same_entry = all(a == b for a, b in zip(one.entry, other.entry, strict=False))
            short, long = sorted((f".{one.leaf}", f".{other.leaf}"), key=len)
            if one.part == other.part and long.endswith(short) and same_entry:
                raise ValueError(f"{other.name!r} and {one.name!r} are one parameter. Keep one.")


def _largest(
    distribution: Distribution, group: tuple[_Target, ...], target: _Target, dt: float | None
) -> Scalar:
    if (possible := distribution.possible()) is None or is_traced(possible):
        if target.leaf == "delay":
            raise ValueError("A delay needs a known longest value: give a distribution or rows.")
        return jnp.ones(())
    values = np.asarray(possible)
    if len(group) > 1 and values.ndim and values.shape[-1] > 1:
        values = values[..., sum(math.prod(one.shape) for one in group[: group.index(target)])]
    if values.min() < 0:
        raise ValueError(f"{target.name} cannot be negative, but may be drawn as {values.min():g}.")
    if target.leaf != "delay":
        return jnp.asarray(values.max())
    if dt is None:
        raise ValueError("A delay acts on samples: give the filter a dt.")
    if (holds := round(float(values.max()) / dt)) > _MOST_DELAY:
        raise ValueError(
            f"delay may be drawn as {values.max():g} s, and {_MOST_DELAY} holds is the most. Give "
            "it a distribution with an upper end."
        )
    return holds * dt
