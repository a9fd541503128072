"""A filter as a JSON file. Nothing in it is code, and nothing in it is run."""

import os
from collections.abc import Callable, Iterable
from pathlib import Path

from .._arrays import Numeric, UserFunction
from .._backups import backup_for
from .._barriers.base import Constraint
from .._chunks import ChunkFilter
from .._filter import Gains, SafetyFilter
from .._filter.cost import InertiaCost
from .._fleet import Fleet
from .._geometry import region_from_data, region_to_data
from .._rollout.rollout import Rollout
from .._safe_set import SafeSet
from .._setpoint import SetpointFilter
from .._simulate.experiment import AnyFilter
from .._systems.base import System
from .backups import Backups, rollout_from_data, rollout_to_data
from .bounds import bounds_from_data, bounds_to_data
from .constraints import constraints_from_data, constraints_to_data
from .files import read_json, write_json
from .kinds import SOLVERS
from .plain import (
    Data,
    fields_from_data,
    fields_to_data,
    from_data,
    leaves_of,
    limits_from_data,
    limits_to_data,
    plain,
    system_from_data,
    system_to_data,
    to_data,
    with_leaves,
)
from .versions import ADDED_TO_FILTERS, version_of

_PLAIN_GUARD: Data = {"jerk": None, "slide": True, "continuous": False}  # as version 2 implies
_CHUNK_OPTIONS = "rate", "clip", "longest"


def save_filter(filt: AnyFilter, path: str | os.PathLike[str]) -> None:
    """Write a filter, a `Fleet`, a `SetpointFilter` or a `ChunkFilter` to a JSON file, atomically.

    Of your own code, only the arrays are saved: give it to `load_filter` again.

    ```python
    import cbfjax as cj

    above = cj.constraints.Function(lambda q: q[1] - q[0] ** 2, curvature=2.0)
    safe_set = cj.SafeSet(cj.Region.box([-1, 0], [1, 1]), constraints=[above])
    cj.save_filter(cj.SafetyFilter(cj.systems.DoubleIntegrator(2), safe_set, dt=0.01), "bowl.json")
    assert cj.load_filter("bowl.json", constraints=[above]).safe_set == safe_set
    ```
    """
    wrapper: Data | None = None
    if isinstance(filt, Fleet):
        wrapper, filt = {"kind": "fleet", "radius": plain(filt.radius)}, filt.filter
    elif isinstance(filt, SetpointFilter):
        wrapper, filt = _guard_to_data(filt), filt.filter
    elif isinstance(filt, ChunkFilter):
        wrapper, filt = {"kind": "chunks", **fields_to_data(filt, *_CHUNK_OPTIONS)}, filt.filter
    if not isinstance(filt, SafetyFilter):
        raise ValueError(f"save_filter takes the filter and then the path, got {filt!r} first.")
    safe_set = filt.safe_set
    data = {
        "system": system_to_data(filt.system),
        "region": region_to_data(safe_set.region),
        "gamma": plain(safe_set.gamma),
        "epsilon": plain(safe_set.epsilon),
        "velocity": limits_to_data(safe_set.velocity),
        "inputs": limits_to_data(filt.inputs),
        "dt": filt.dt,
        "union": filt.union,
        "gains": to_data(filt.gains, {"gains": Gains}),
        "solver": to_data(filt.solver, SOLVERS),
        "speed_reserve": plain(filt.speed_reserve),
        "cost": leaves_of(filt.cost) if isinstance(filt.cost, UserFunction) else None,
        "braking": limits_to_data(safe_set.braking),
        "constraints": constraints_to_data(safe_set),
        "margins": None if safe_set._bounds is None else bounds_to_data(safe_set._bounds),
        "wrapper": wrapper,
    }
    if isinstance(filt.cost, InertiaCost):
        data["named_cost"] = "inertia"
    if safe_set._spread is not None:
        data["stand_off_spread"] = plain(safe_set._spread)
    if safe_set._constraint_spread is not None:
        data["constraint_spread"] = plain(safe_set._constraint_spread)
    if isinstance(safe_set._backup, Rollout):
        data["backup"] = rollout_to_data(safe_set._backup.on(filt.system), safe_set.region)
    if version_of("filter", data) == 1:
        data = {key: value for key, value in data.items() if key not in ADDED_TO_FILTERS}
    write_json(Path(path), "filter", data)


def load_filter(
    path: str | os.PathLike[str],
    *,
    system: System | None = None,
    cost: Callable[..., tuple[Numeric, Numeric]] | None = None,
    constraints: Iterable[Constraint] | None = None,
    plant: System | Callable[..., System] | None = None,
    backup: Backups = None,
) -> AnyFilter:
    """Read the filter, `Fleet`, `SetpointFilter` or `ChunkFilter` that `save_filter` wrote.

    The arguments supply your own code, which takes the saved arrays. A file that needs one is
    refused without it.

    Args:
        system: your own dynamics. It is ignored if the file does not need it.
        cost: your own cost, likewise.
        constraints: all that the filter had, or only those with your own code: a `Function`, a
            `Body(centres, ...)` or a subclass. They must give the values that they gave.
        plant: your own `plant` in the `Uncertainty` that the filter was designed for.
        backup: all that `design` was given, or only each `backups.Policy` of your own. These, and
            the system of a filter with a backup policy, must give the values that they gave.
    """
    data = read_json(Path(path), "filter")
    data = ADDED_TO_FILTERS | data if data["version"] == 1 else data
    try:
        region, margins = region_from_data(data["region"]), data["margins"]
        model = system_from_data(data["system"], system)
        axes = region.dim if "backup" in data else model.n
        bounds = None if margins is None else bounds_from_data(margins, axes, plant)
        delay = 0 if bounds is None else bounds.steps
        rollout = rollout_from_data(data.get("backup"), model, backup, delay)
        safe_set = SafeSet(
            region,
            data["gamma"],
            data["epsilon"],
            limits_from_data(data["velocity"]),
            limits_from_data(data["braking"]),
            constraints_from_data(data["constraints"], constraints),
            _bounds=bounds,
            _spread=data.get("stand_off_spread"),
            _constraint_spread=data.get("constraint_spread"),
            _backup=backup_for(model, rollout),
        )
        own_cost = None if cost is None else UserFunction("cost", cost)
        filt = SafetyFilter(
            model,
            safe_set,
            limits_from_data(data["inputs"]),
            data["dt"],
            data["union"],
            from_data(data["gains"], {"gains": Gains}),
            from_data(data["solver"], SOLVERS),
            speed_reserve=data["speed_reserve"],
            cost=data.get("named_cost")
            if data["cost"] is None
            else with_leaves("cost", own_cost, data["cost"]),
        )
        return _wrapped(filt, data["wrapper"])
    except (AttributeError, IndexError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged: an entry is missing or wrong ({error}).") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _wrapped(filt: SafetyFilter, wrapper: Data | None) -> AnyFilter:
    if wrapper is None:
        return filt
    if wrapper["kind"] == "fleet":
        return Fleet(filt, wrapper["radius"])
    if wrapper["kind"] == "chunks":
        return ChunkFilter(filt, **fields_from_data(wrapper, *_CHUNK_OPTIONS))
    options = fields_from_data({**_PLAIN_GUARD, **wrapper}, *_PLAIN_GUARD)
    return {"setpoints": SetpointFilter}[wrapper["kind"]](filt, **options, _has_margins=True)


def _guard_to_data(guard: SetpointFilter) -> Data:
    options = fields_to_data(guard, *_PLAIN_GUARD)
    options["continuous"] = any(guard.continuous) and options["continuous"]
    return {"kind": "setpoints"} | {k: v for k, v in options.items() if v != _PLAIN_GUARD[k]}
