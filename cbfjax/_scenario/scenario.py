"""Read a whole scenario."""

import dataclasses
import hashlib
import json
import os
import tomllib
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._arrays import whole_number
from .._bundled import bundled
from .._filter import SafetyFilter
from .._simulate import Uncertainty
from .._simulate.experiment import plan
from .._simulate.stock import Track
from .._store.files import read_text
from .._store.versions import check_version
from .._tune import Loss
from .filters import read_filter, read_system
from .policies import read_policy
from .sources import Sources
from .table import Table, advice

_MOST_BYTES = 4 * 2**20
_TABLES = "system", "region", "limits", "filter", "policy", "uncertainty", "run", "tune", "plot"
_LOSS_TERMS = "tracking", "effort", "intervention", "margin", "clearance"


@dataclasses.dataclass(frozen=True)
class Scenario:
    """What a scenario file describes.

    `options` holds its `t1`, `step` and `uncertainty`, for `simulate`, `evaluate` and `falsify`.
    """

    name: str
    filter: SafetyFilter
    policy: Any
    options: dict[str, Any]
    runs: int
    seed: int
    x0: np.ndarray | None
    _tuning: dict[str, Any] = dataclasses.field(repr=False)
    _axes: tuple[int, int] = dataclasses.field(repr=False)
    _text: str = dataclasses.field(repr=False)
    _fingerprint: str = dataclasses.field(repr=False)


def load_scenario(source: str | os.PathLike[str]) -> Scenario:
    """Read a bundled scenario by name, or a TOML file. Any Python module it names is imported.

    ```python
    import cbfjax as cj

    scenario = cj.load_scenario("corridor")
    assert scenario.filter.dt == 0.05
    ```
    """
    path = Path(source)
    if isinstance(source, str) and source in bundled() and not path.is_file():
        path = bundled()[source]
    if not path.is_file():
        raise FileNotFoundError(
            f"{str(source)!r} is neither a file nor a bundled scenario. "
            + advice(path.name, bundled())
        )
    text = read_text(path, _MOST_BYTES)
    try:
        return _read(path, text, Table("", tomllib.loads(text)))
    except (ValueError, RecursionError) as error:
        syntax = "It is not valid TOML: " * isinstance(error, tomllib.TOMLDecodeError)
        raise ValueError(f"{path.name}: {syntax}{error}") from None


def _read(path: Path, text: str, top: Table) -> Scenario:
    if "version" in top:  # A later version's keys are not misspellings.
        check_version("The scenario", "scenario", top.data["version"])
    top.allow("version", "description", *_TABLES).get("description", str, "")
    check_version("The scenario", "scenario", top.data.get("version"))
    run = top.table("run", {}).allow("runs", "seed", "t1", "step", "x0")
    sources = Sources(path.resolve().parent)
    filt = read_filter(top, sources)
    policy = read_policy(top.table("policy"), filt.system, sources)
    options: dict[str, Any] = {"t1": 10.0, **run.given(float, "t1", "step")}
    options["uncertainty"] = _read_uncertainty(top.table("uncertainty", {}), sources)
    plan(filt, policy, **options)
    x0 = run.numbers("x0", None)
    runs = len(x0) if x0 is not None and x0.ndim == 2 else 4096
    return Scenario(
        name=path.stem,
        filter=filt,
        policy=policy,
        options=options,
        runs=whole_number("run.runs", run.get("runs", int, runs)),
        seed=whole_number("run.seed", run.get("seed", int, 0), least=0),
        x0=x0,
        _tuning=_read_tuning(top.table("tune", {}), policy),
        _axes=_read_axes(top.table("plot", {}), filt.system.n),
        _text=text,
        _fingerprint=_fingerprint(top.data, sources, filt),
    )


def _read_uncertainty(table: Table, sources: Sources) -> Uncertainty:
    table.allow("plant", "spread", "disturbance", "disturbance_period", "noise", "delay")
    spread = table.table("spread", {})
    with table.blamed():
        return Uncertainty(
            plant=read_system(table.table("plant"), sources) if "plant" in table else None,
            spread=spread.given(np.ndarray, *spread.data),
            **table.given(np.ndarray, "disturbance", "noise"),
            **table.given(float, "disturbance_period", "delay"),
        )


def _read_tuning(table: Table, policy: Any) -> dict[str, Any]:
    table.allow("learn", "steps", "batch", "t1", "reference", *_LOSS_TERMS)
    reference = table.numbers("reference", policy.reference if isinstance(policy, Track) else None)
    weights = table.given(float, *_LOSS_TERMS)
    with table.blamed():
        loss = Loss(reference=reference, **weights) if weights else None
    options = table.given(int, "steps", "batch") | table.given(float, "t1")
    learn = table.get("learn", list, ["gamma", "epsilon"])
    if not all(name in ("gamma", "epsilon", "gains") for name in learn):
        raise ValueError(f'tune.learn may list "gamma", "epsilon" and "gains", got {learn}.')
    return options | {"loss": loss, "learn": learn}


def _read_axes(table: Table, n: int) -> tuple[int, int]:
    axes = table.allow("axes").get("axes", list, [0, 1])
    if len(axes) != 2 or axes[0] == axes[1] or any(axis not in range(max(n, 2)) for axis in axes):
        raise ValueError(f"plot.axes must be two different coordinates below {n}, got {axes}.")
    return int(axes[0]), int(axes[1])


def _fingerprint(data: dict[str, Any], sources: Sources, filt: SafetyFilter) -> str:
    """Equal for two scenarios whose runs are the same, whatever their comments or run count."""
    run = {key: value for key, value in data.get("run", {}).items() if key not in ("runs", "seed")}
    ignored = "description", "plot", "tune"
    settings = {key: value for key, value in data.items() if key not in ignored} | {"run": run}
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True, default=str).encode())
    for path in sources.files:
        digest.update(path.read_bytes())
    for leaf in jax.tree.leaves(filt):
        digest.update(np.asarray(leaf).tobytes())
    return digest.hexdigest()
