"""Backup policies as plain data. A user's own policy or model is checked when it is given again."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import cast, duration, positive, whole_number
from .._geometry import Region
from .._rollout.flow import Flow
from .._rollout.linearity import is_affine
from .._rollout.loiter import Loiter
from .._rollout.policy import MOST_HOLDS, BackupPolicy
from .._rollout.regulator import Regulator
from .._rollout.rollout import Rollout
from .._rollout.task import BackupDesign
from .._rollout.user_policy import Policy
from .._rollout.veering import Steer, Veer
from .._systems.base import System
from .plain import Data, is_own, leaves_of, numbers, plain, with_leaves
from .records import record_from_data, record_to_data

Backups = BackupDesign | Iterable[BackupDesign] | None

_BUILT_IN = Regulator, Loiter, Veer, Steer  # named here so that they are imported
_PROBES = 8
_MOST_SUBSTEPS = 1000  # far more than a design takes


def rollout_to_data(rollout: Rollout, region: Region) -> Data:
    flow = rollout.flow
    xs, us = _probes(rollout, region)
    data = record_to_data(rollout, "flow", "policies") | {
        "flow": record_to_data(flow, "system"),
        "policies": [_policy_to_data(one, flow, xs) for one in rollout.policies],
    }
    if is_own(flow.system):
        rates = _rates(flow.system, xs, us)
        data["model"] = {"states": plain(xs), "inputs": plain(us), "values": plain(rates)}
    return data


def rollout_from_data(
    data: Data | None, system: System, given: Backups, delay: int
) -> Rollout | None:
    """`data` is None for a brake. `delay` is that of the filter's margins, in holds."""
    if data is None:
        _own_policies([], given)
        return None
    size, m = system.layout.size, system.m
    if is_own(system):
        _check_model(data["model"], system)
    flow = record_from_data(Flow, data["flow"], {}, system=system)
    duration("dt", flow.dt)
    if whole_number("substeps", flow.substeps) > _MOST_SUBSTEPS:
        raise ValueError(f"It is damaged: it has over {_MOST_SUBSTEPS:,} substeps.")
    # A certificate says "proved" on the strength of this, so the file's word is not enough.
    x, u = jnp.zeros(size), jnp.zeros(m)
    if flow.is_linear and not is_affine(cast(system, x.dtype)._field, x, u):
        raise ValueError("It says that its system is linear, and that is not so. Design it again.")
    own, sizes = iter(_own_policies(data["policies"], given)), {"size": size, "m": m}
    policies = tuple(
        _own_from_data(one, next(own), flow) if one["kind"] == "own" else _from_data(one, sizes)
        for one in data["policies"]
    )
    rollout = record_from_data(Rollout, data, sizes, flow=flow, policies=policies)
    if not policies or len(rollout.spreads) != len(policies):
        raise ValueError("It is damaged: it must have a backup, and stand-offs for each one.")
    for spread in rollout.spreads:
        positive("spreads", spread, spread.shape)
    if rollout.delay != delay:
        raise ValueError("It is damaged: its backup and its margins differ in their delay.")
    if any(np.any(one < 0) for one in (rollout.push, rollout.reserve, rollout.width)):
        raise ValueError("It is damaged: a margin for the disturbance is below 0.")
    return rollout


def named_policies() -> dict[str, type[BackupPolicy]]:
    kinds: list[type[BackupPolicy]] = [*_BUILT_IN, *BackupPolicy.__subclasses__()]
    for kind in kinds:
        kinds += kind.__subclasses__()
    return {name: kind for kind in kinds if (name := vars(kind).get("saved_as"))}


def _policy_to_data(policy: BackupPolicy, flow: Flow, xs: np.ndarray) -> Data:
    if isinstance(policy, Policy):
        code = {"leaves": leaves_of(policy), "states": plain(xs)}
        values = plain(_answers(policy, flow, xs))
        return {"kind": "own", "horizon": policy.horizon, **code, "values": values}
    if named_policies().get(policy.saved_as or "") is not type(policy):
        raise ValueError(f"A backup of the kind {policy.name} cannot be saved.")
    return {"kind": policy.saved_as} | record_to_data(policy)


def _from_data(data: Data, sizes: dict[str, int]) -> BackupPolicy:
    if (kind := named_policies().get(data["kind"])) is None:
        raise ValueError(f"It is damaged: {data['kind']!r} is no kind of backup.")
    policy = record_from_data(kind, data, sizes)
    if not 1 <= policy.holds <= MOST_HOLDS:
        raise ValueError(f"It is damaged: a horizon must have from 1 to {MOST_HOLDS:,} holds.")
    return policy


def _own_policies(saved: list[Data], given: Backups) -> list[Policy]:
    """`given` is nothing, all that `design` was given, or just the user's own policies."""
    listed = [] if given is None else list(given) if isinstance(given, Iterable) else [given]
    if not all(isinstance(one, BackupDesign) for one in listed):
        raise ValueError(f"backup must be a cbfjax.backups.Policy, or a list; got {given!r}.")
    own = [one for one in listed if isinstance(one, Policy)]
    if len(own) == (count := sum(one["kind"] == "own" for one in saved)):
        return own
    if not count:
        raise ValueError("It holds its backups whole. Give no Policy of your own.")
    raise ValueError(
        f"It was saved with {count} of your own backup policies, and was given {len(own)}: pass "
        "them in order as load_filter(path, backup=...)."
    )


def _own_from_data(data: Data, policy: Policy, flow: Flow) -> Policy:
    if policy.horizon != data["horizon"]:
        raise ValueError(f"backup must have the horizon {data['horizon']}, got {policy.horizon}.")
    policy = with_leaves("backup", policy, data["leaves"]).on(flow)
    if not _agree(_answers(policy, flow, np.array(data["states"], float)), data["values"]):
        raise ValueError(
            "The backup's policy or terminal set does not give the values that it gave when it was "
            "saved. Pass the same backups in the same order, or design the filter again."
        )
    return policy


def _check_model(data: Data, system: System) -> None:
    xs, us = np.array(data["states"], float), np.array(data["inputs"], float)
    if xs.shape[1] != system.layout.size:
        raise ValueError(f"system must have a state of size {xs.shape[1]}.")
    if not _agree(_rates(system, xs, us), data["values"]):
        raise ValueError(
            "The system does not give the rates that it gave when it was saved, and the backup was "
            "designed for those. Pass the same system, or design the filter again."
        )


def _probes(rollout: Rollout, region: Region) -> tuple[np.ndarray, np.ndarray]:
    """States and inputs. Some are calm, since a policy saturates at the others."""
    rng, layout, extent = np.random.default_rng(0), rollout.flow.system.layout, rollout.extent
    headings = np.full(layout.size - layout.dim - layout.n, np.pi)
    lower = np.hstack([region.bounds[0], -headings, np.broadcast_to(extent.lower, layout.n)])
    upper = np.hstack([region.bounds[1], headings, np.broadcast_to(extent.upper, layout.n)])
    shares = np.geomspace(0.002, 0.5, _PROBES)[:, None] * rng.uniform(-1, 1, (_PROBES, layout.size))
    us = np.asarray(rollout.centre)[None] + rng.uniform(-1, 1, (_PROBES, len(rollout.centre)))
    # Numbers that both precisions hold, so that either tries the very same states.
    xs = (lower + upper) / 2 + shares * (upper - lower)
    return xs.astype(np.float32).astype(float), us.astype(np.float32).astype(float)


def _rates(system: System, xs: np.ndarray, us: np.ndarray) -> np.ndarray:
    return np.asarray(jax.jit(jax.vmap(lambda x, u: system.derivative(x, u)))(xs, us), float)


def _answers(policy: Policy, flow: Flow, xs: np.ndarray) -> np.ndarray:
    def at(x: Array) -> Array:
        own = cast(policy, x.dtype)
        return jnp.concatenate([own.input(x, flow), own.ending(x, flow).levels])

    return np.asarray(jax.jit(jax.vmap(at))(xs), float)


def _agree(found: np.ndarray, data: list[object]) -> bool:
    """Each column in its own units, and loosely enough for the other precision."""
    saved = np.array(numbers(data), float)
    if found.shape != saved.shape:
        return False
    usual = np.median(np.where(np.isfinite(saved), np.abs(saved), 0), axis=0)
    return bool(np.isclose(found, saved, 1e-4, 1e-4 * usual[None], equal_nan=True).all())
