"""`cbfjax export`: a scenario's filter, or a saved one, as C."""

import argparse
import shlex

import jax
import numpy as np

from .._certify.certificate import REFUTED
from .._export import export_c
from .._filter import SafetyFilter
from .._obstacles.obstacles import Obstacles
from .._scenario import load_scenario
from .._simulate.feed import as_feed
from .._simulate.scene import as_scene
from .._store import load_filter

_MOST = 100_000


def export(args: argparse.Namespace) -> int:
    if max(args.obstacles or 0, args.robots or 0) > _MOST:
        raise ValueError(f"--obstacles and --robots may be {_MOST:,} at most.")
    seen, given, robots = None, None, args.robots
    if args.scenario.lower().endswith(".json"):
        filt = load_filter(args.scenario)
    else:
        scenario = load_scenario(args.scenario)
        filt = scenario.setpoints or scenario._subject
        if scene := as_scene(scenario.options.get("obstacles"), scenario.filter):
            seen = scene.of_run(jax.random.key(scenario.seed))(0.0)
        if feed := as_feed(scenario.options.get("given"), scenario.filter):
            given = feed.example(jax.random.key(scenario.seed))
        if scenario.fleet is not None and scenario.x0 is not None:
            robots = robots or scenario.x0.shape[-2]
    if args.obstacles:
        own = filt if isinstance(filt, SafetyFilter) else filt.filter
        seen = _room_for(args.obstacles, seen, own)
    dtype = "float32" if args.float32 else "float64"
    files = export_c(
        filt, args.out, args.name, dtype=dtype, obstacles=seen, robots=robots, given=given
    )
    program = str(files.checker.with_suffix("").absolute())
    build = shlex.join(["cc", "-O2", str(files.source), str(files.checker), "-lm", "-o", program])
    print(
        f"Wrote {files.header}, {files.source} and {files.checker}, in {dtype}.\n"
        f"The certificate's verdict: {files.certificate.verdict}. "
        f"Stack: about {files.stack_bytes:,} bytes.\n"
        f"Check your compiler: {build} && {shlex.quote(program)}"
    )
    return int(files.certificate.verdict == REFUTED)


def _room_for(count: int, seen: Obstacles | None, filt: SafetyFilter) -> Obstacles:
    if seen is not None:
        if count < len(seen):
            raise ValueError(f"The scenario has {len(seen)} obstacles, so --obstacles needs more.")
        return seen.padded(count)
    bodies = [one.body for one in filt.safe_set.constraints if hasattr(one, "body")]
    dim = filt.system.layout.dim
    d = bodies[0]._shape(dim)[1] if bodies else dim
    return Obstacles(np.zeros((count, d)), 0.0, mask=False)
