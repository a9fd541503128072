"""Read a whole scenario."""

import dataclasses
import os
import tomllib
from pathlib import Path
from typing import Any

import numpy as np

from .._arrays import whole_number
from .._bundled import bundled
from .._chunks import ChunkFilter
from .._filter import SafetyFilter
from .._fleet import Fleet
from .._setpoint import SetpointFilter
from .._simulate.experiment import plan
from .._simulate.policy import PolicyLike
from .._store.files import read_text
from .._store.identity import Identity, identify
from .._store.versions import check_version
from .draws import read_draws
from .filters import read_filter
from .fleets import read_fleet
from .metrics import read_metrics
from .obstacles import read_seen
from .plants import read_plant
from .plots import read_axes, read_labels
from .policies import read_policy
from .sources import Sources
from .systems import read_system, read_uncertainty
from .table import Table, advice
from .tuning import read_tuning

_MOST_BYTES = 4 * 2**20
_ROBOT = "system", "region", "limits", "filter", "body", "constraints", "fleet"
_WORLD = "obstacles", "given", "policy", "uncertainty", "plant", "draws"
_TABLES = *_ROBOT, *_WORLD, "metrics", "run", "tune", "plot", "ros"


@dataclasses.dataclass(frozen=True)
class Scenario:
    """What a scenario file describes.

    `options` holds its `t1`, `step`, `uncertainty` and any `obstacles`, `given`, `plant`,
    `draws` or `metrics`, for `simulate`, `evaluate` and `falsify`. `filter` is one robot's. If
    there is a `fleet`, simulate that instead; `x0` then has a row for each robot. `setpoints` is
    the `SetpointFilter` or `ChunkFilter` of a robot that takes them, and is then what to simulate.
    """

    name: str
    filter: SafetyFilter
    policy: PolicyLike
    options: dict[str, Any]
    runs: int
    seed: int
    x0: np.ndarray | None
    fleet: Fleet | None
    setpoints: SetpointFilter | ChunkFilter | None
    _chunk: int | None = dataclasses.field(repr=False)
    _labels: tuple[tuple[str, str], ...] | None = dataclasses.field(repr=False)
    _tuning: dict[str, Any] = dataclasses.field(repr=False)
    _ros: dict[str, object] = dataclasses.field(repr=False)  # which the node checks
    _axes: tuple[int, int] = dataclasses.field(repr=False)
    _text: str = dataclasses.field(repr=False)
    _identity: Identity = dataclasses.field(repr=False)

    @property
    def _fingerprint(self) -> str:
        return self._identity.fingerprints[0]

    @property
    def _subject(self) -> Any:
        """What is simulated."""
        return self.fleet or self.setpoints or self.filter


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
    return read_scenario(path, read_text(path, _MOST_BYTES))


def read_scenario(path: Path, text: str) -> Scenario:
    try:
        return _read(path, text, Table("", tomllib.loads(text)))
    except (ValueError, RecursionError) as error:
        syntax = "It is not valid TOML: " * isinstance(error, tomllib.TOMLDecodeError)
        raise ValueError(f"{path.name}: {syntax}{error}") from None


def _read_given(table: Table, sources: Sources) -> object:
    if "function" not in table:
        return table.numbers("value")
    return sources.function(table.allow("function").get("function", str))


def _read(path: Path, text: str, top: Table) -> Scenario:
    if "version" in top:  # A later version's keys are not misspellings.
        check_version("The scenario", "scenario", top.data["version"])
    top.allow("version", "description", *_TABLES).get("description", str, "")
    check_version("The scenario", "scenario", top.data.get("version"))
    run = top.table("run", {}).allow("runs", "seed", "t1", "step", "x0", "chunk")
    sources, x0 = Sources(path.resolve().parent), run.numbers("x0", None)
    is_saved = "file" in top.table("filter", {}) and "system" not in top
    system = None if is_saved else read_system(top.table("system"), sources)
    # Its files come last in the fingerprint, as in the folders that earlier releases wrote.
    later = Sources(sources.folder)
    world = read_uncertainty(top.table("uncertainty", {}), later)
    made = read_filter(top, system, world, sources)
    filt = made if isinstance(made, SafetyFilter) else made.filter
    guard = made if isinstance(made, SetpointFilter | ChunkFilter) else None
    fleet = made if isinstance(made, Fleet) else None
    if fleet is not None or "fleet" in top:
        if isinstance(guard, ChunkFilter):
            raise ValueError("filter.chunk_rate is for one robot, not for a fleet.")
        if guard is not None and (guard.jerk or not guard.slide):
            raise ValueError("filter.jerk and filter.slide are for one robot, not for a fleet.")
        fleet, x0 = read_fleet(top.table("fleet", {}), filt, fleet, x0)
    policy = read_policy(top.table("policy"), filt.system, sources, guard, x0 if fleet else None)
    options: dict[str, Any] = {"t1": 10.0, **run.given(float, "t1", "step"), "uncertainty": world}
    if seen := top.tables("obstacles"):
        options["obstacles"] = read_seen(seen, filt, later)
    if "given" in top:
        options["given"] = _read_given(top.table("given").allow("function", "value"), later)
    if "plant" in top:
        options["plant"] = read_plant(top, system, later)
    if drawn := read_draws(top.table("draws", {}), later):
        options["draws"] = drawn
    if measured := read_metrics(top.table("metrics", {}), policy, later):
        options["metrics"] = measured
    plan(fleet or guard or filt, policy, **options)
    is_listed = x0 is not None and x0.ndim == (3 if fleet else 2)
    runs = len(x0) if is_listed else 1 if fleet else 4096
    files, named = sources.files + later.files, sources.named + later.named
    plot = top.table("plot", {}).allow("axes", "labels", "units")
    return Scenario(
        name=path.stem,
        filter=filt,
        policy=policy,
        options=options,
        runs=whole_number("run.runs", run.get("runs", int, runs)),
        seed=whole_number("run.seed", run.get("seed", int, 0), least=0),
        x0=x0,
        fleet=fleet,
        setpoints=guard,
        _chunk=whole_number("run.chunk", run.get("chunk", int)) if "chunk" in run else None,
        _labels=read_labels(plot, system or filt.system),
        _tuning=read_tuning(top.table("tune", {}), policy),
        _ros=top.table("ros", {}).data,
        _axes=read_axes(plot, filt.system.layout.dim),
        _text=text,
        _identity=identify(top.data, files, named, filt),
    )
