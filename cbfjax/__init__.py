"""A differentiable safety filter for second-order systems, in JAX."""

import importlib as _importlib
import typing as _typing

if _typing.TYPE_CHECKING:
    from . import backups, constraints, metrics, plot, policies, solvers, systems
    from ._bodies.body import Body
    from ._certify import certify
    from ._chunks import ChunkFilter
    from ._compile import compile, which_path
    from ._design import design
    from ._envs import SafeEnv
    from ._evaluate import compare, evaluate, falsify, sweep
    from ._explain import explain
    from ._export import export_c
    from ._filter import Gains, SafetyFilter
    from ._fit import fit
    from ._fleet import Fleet
    from ._geometry import Region
    from ._limits import Ball, Box, Polytope
    from ._obstacles.memory import Memory
    from ._obstacles.obstacles import Obstacles
    from ._obstacles.people import people
    from ._report.case import report
    from ._risk import estimate_risk
    from ._safe_set import SafeSet
    from ._scenario import load_scenario
    from ._setpoint import SetpointFilter
    from ._simulate import StatefulPlant, StatefulPolicy, Uncertainty, simulate
    from ._status import Status
    from ._store import load_filter, save_filter, save_runs
    from ._tune import Loss, tune

__version__ = "0.3.0"
__all__ = [
    "Ball",
    "Body",
    "Box",
    "ChunkFilter",
    "Fleet",
    "Gains",
    "Loss",
    "Memory",
    "Obstacles",
    "Polytope",
    "Region",
    "SafeEnv",
    "SafeSet",
    "SafetyFilter",
    "SetpointFilter",
    "StatefulPlant",
    "StatefulPolicy",
    "Status",
    "Uncertainty",
    "backups",
    "certify",
    "compare",
    "compile",
    "constraints",
    "design",
    "estimate_risk",
    "evaluate",
    "explain",
    "export_c",
    "falsify",
    "fit",
    "load_filter",
    "load_scenario",
    "metrics",
    "people",
    "plot",
    "policies",
    "report",
    "save_filter",
    "save_runs",
    "simulate",
    "solvers",
    "sweep",
    "systems",
    "tune",
    "which_path",
]

_MODULES = (
    "backups",
    "constraints",
    "gym",
    "lerobot",
    "metrics",
    "plot",
    "policies",
    "solvers",
    "systems",
    "torch",
)
# Names load on first use, so that the command line can answer --help without importing JAX.
_HOMES = {
    "_certify": ("certify",),
    "_chunks": ("ChunkFilter",),
    "_design": ("design",),
    "_compile": ("compile", "which_path"),
    "_obstacles.obstacles": ("Obstacles",),
    "_obstacles.memory": ("Memory",),
    "_obstacles.people": ("people",),
    "_bodies.body": ("Body",),
    "_envs": ("SafeEnv",),
    "_evaluate": ("compare", "evaluate", "falsify", "sweep"),
    "_explain": ("explain",),
    "_report.case": ("report",),
    "_export": ("export_c",),
    "_filter": ("Gains", "SafetyFilter"),
    "_fit": ("fit",),
    "_fleet": ("Fleet",),
    "_geometry": ("Region",),
    "_limits": ("Ball", "Box", "Polytope"),
    "_risk": ("estimate_risk",),
    "_safe_set": ("SafeSet",),
    "_setpoint": ("SetpointFilter",),
    "_simulate": ("StatefulPlant", "StatefulPolicy", "Uncertainty", "simulate"),
    "_status": ("Status",),
    "_store": ("load_filter", "save_filter", "save_runs"),
    "_scenario": ("load_scenario",),
    "_tune": ("Loss", "tune"),
}

if not _typing.TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name in _MODULES:
            return _importlib.import_module(f".{name}", __name__)
        for home, names in _HOMES.items():
            if name in names:
                globals()[name] = getattr(_importlib.import_module(f".{home}", __name__), name)
                return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
