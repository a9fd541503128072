"""`cbfjax audit`: a recorded data set through a scenario's filter, or a saved one."""

import argparse
import json
import tomllib
from pathlib import Path

import jax
from jaxtyping import Array

from .._atomic import write_atomically
from .._lerobot import findings
from .._lerobot.audit import Worlds
from .._lerobot.audit import audit as audit_of
from .._lerobot.dataset import read_dataset
from .._lerobot.motors import Joints, motors_of
from .._lerobot.relay import World, as_guard
from .._scenario import Scenario, load_scenario
from .._simulate.feed import as_feed
from .._simulate.scene import as_scene
from .._store import load_filter
from .._store.files import read_text, stamped, write_json


def audit(args: argparse.Namespace) -> int:
    # These come first, as their faults take no time to find.
    dataset = read_dataset(args.dataset, [one for span in args.episodes for one in span])
    joints = None if args.joints is None else _joints(args.joints)
    if args.out is not None:
        args.out.mkdir(parents=True, exist_ok=True)
    worlds: Worlds = _nothing
    if args.scenario.lower().endswith(".json"):
        guard = as_guard(load_filter(args.scenario))
    else:
        scenario = load_scenario(args.scenario)
        guard = as_guard(scenario.fleet or scenario.setpoints or scenario.filter)
        worlds = _worlds(scenario)
    motors = motors_of(guard.filter, args.units, joints, args.calibration)
    found = audit_of(guard, dataset, motors, worlds, args.tolerance)
    data, text = findings.as_data(found), findings.summary(found)
    if args.out is not None:
        write_json(args.out / "audit.json", "audit", data)
        write_atomically(args.out / "changes.csv", findings.as_csv(found))
        text += f"\nWrote {args.out / 'audit.json'}, {args.out / 'changes.csv'}"
    print(json.dumps(stamped("audit", data), indent=2, allow_nan=False) if args.json else text)
    return int(bool(found.changes or found.failures))


def _joints(path: Path) -> Joints:
    parse = json.loads if path.suffix.lower() == ".json" else tomllib.loads
    try:
        joints = parse(read_text(path))
    except (json.JSONDecodeError, tomllib.TOMLDecodeError, RecursionError) as error:
        raise ValueError(f"{path} is no valid mapping of joints: {error}") from None
    if not joints:
        raise ValueError(f"{path} maps no joint. Fill it in, or leave --joints out.")
    return joints


def _nothing(episode: int, t: float) -> World:
    return World()


def _worlds(scenario: Scenario) -> Worlds:
    """Each episode meets the scenario's obstacles from their time 0."""
    scene = as_scene(scenario.options.get("obstacles"), scenario.filter)
    feed = as_feed(scenario.options.get("given"), scenario.filter)
    if scene is None and feed is None:
        return _nothing

    @jax.jit
    def world(episode: Array, t: Array) -> World:
        key = jax.random.fold_in(jax.random.key(scenario.seed), episode)
        return World(None if scene is None else scene.of_run(key)(t), feed and feed.of_run(key)(t))

    return world
