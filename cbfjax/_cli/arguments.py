"""The command line's grammar."""

import argparse
import contextlib
from collections.abc import Callable
from pathlib import Path

from .. import __version__

_COMMANDS = {
    "run": "simulate many runs, with and without the filter",
    "certify": "check what the filter guarantees",
    "tune": "give the filter the most freedom that is still safe, and save it",
    "risk": "estimate the probability of an unsafe run, however rare",
    "report": "write one page for a reviewer, with causes, rare failures and comparisons",
    "sweep": "evaluate at several values of gamma, epsilon or any named parameter",
    "falsify": "search the initial states and disturbances for an unsafe run",
    "replay": "repeat one run exactly, and draw it",
    "export": "write the filter as C, with a program that checks it",
    "ros": "guard a robot's commands, as a ROS 2 node",
}
_RUNS = {
    "certify": "states to sample",
    "tune": "runs in each step",
    "risk": "the most runs to spend (50,000 by default)",
    "falsify": "searches side by side",
}


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="cbfjax",
        description="A differentiable safety filter for second-order systems.",
        epilog="Exit status: 0 safe; 1 violations, failures or refuted; 2 bad input.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"cbfjax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, purpose in _COMMANDS.items():
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        _add_options(name, command)
    _add_fit_options(commands.add_parser("fit", help="find a robot's lag, delay and drag in a log"))
    purpose = "replay a LeRobot data set, and say what the filter would have changed"
    _add_audit_options(
        commands.add_parser("audit", help=purpose, description=purpose, allow_abbrev=False)
    )
    commands.add_parser("list", help="list the bundled scenarios")
    zones = commands.add_parser("zones", help="list what each zone of a map is taken for")
    zones.add_argument("file", type=Path, help="a map, a fence or a list of zones")
    zones.add_argument("--keep-out", action="store_true", help="read it as a list of keep-outs")
    for pick in ("allow", "forbid", "ignore"):
        purpose = f"{pick} the zones with this name or KEY=VALUE, as in a scenario's [region]"
        zones.add_argument(f"--{pick}", action="append", default=[], metavar="ZONE", help=purpose)
    new = commands.add_parser("new", help="write a commented scenario to start from")
    new.add_argument("file", type=Path, nargs="?", help="the TOML file to create")
    source = new.add_mutually_exclusive_group().add_argument
    source("--like", metavar="NAME", help="copy this bundled scenario instead")
    source("--robot", metavar="FILE", help="write one for this URDF, xacro or MJCF file")
    source("--nav2", metavar="FILE", type=Path, help="write one for the base in Nav2's parameters")
    _add_robot_options(new.add_argument_group("with --robot").add_argument)
    return parser


def _add_robot_options(add: Callable[..., object]) -> None:
    several = {"nargs": "+", "action": "extend"}
    add("--lock", metavar="JOINT[=POSITION]", help="joints to hold still", **several)
    add("--arguments", metavar="NAME=VALUE", help="the values of xacro's $(arg)", **several)
    add("--packages", metavar="NAME=FOLDER", help="where package:// and $(find) lead", **several)
    add("--srdf", metavar="FILE", help="the links that need not be kept apart, and the home pose")
    add("--root", metavar="BODY", help="the child of <worldbody> that is the robot")
    add("--setpoints", action="store_true", help="filter set-points, and not torques")


def _add_options(name: str, command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    if name == "ros":
        add("scenario", help="a TOML file, or a saved filter's JSON file")
        add("--ros-args", nargs=argparse.REMAINDER, default=[], help="parameters and remappings")
        command.set_defaults(float32=False)
        return
    if name == "export":
        add(
            "scenario", help="a TOML file, a name from `cbfjax list`, or a saved filter's JSON file"
        )
        add("--out", type=Path, default=Path(), metavar="DIR", help="the folder to write to")
        add("--name", default="guard", help="of the files, and the start of every name in them")
        add("--float32", action="store_true", help="compute in single precision")
        add("--obstacles", type=_whole(1), metavar="N", help="make room for this many")
        add("--robots", type=_whole(1), metavar="N", help="the size of a fleet")
        return
    add("scenario", help="a TOML file, or a name from `cbfjax list`")
    add("--runs", type=_whole(1), metavar="N", help=_RUNS.get(name, "how many runs"))
    add("--seed", type=_whole(0), metavar="N", help="the seed of all randomness")
    add("--out", type=Path, metavar="DIR", help="keep the results in this folder")
    add("--json", action="store_true", help="print the result as JSON, alone on stdout")
    add("--float32", action="store_true", help="compute in single precision")
    if name in ("run", "sweep", "replay", "risk", "report"):
        add("--chunk", type=_whole(1), metavar="N", help="runs that a device computes together")
    if name == "tune":
        add("--risk", type=_probability, metavar="P", help="allow this chance of an unsafe run")
    if name == "risk":
        add("--risk", type=_probability, default=0.0, metavar="P", help="exit with 0 if within it")
    if name == "sweep":
        add("parameter", help="gamma, epsilon, disturbance, or a name that [draws] would take")
        add("values", type=float, nargs="+")
    if name == "report":
        purpose = "also run these scenarios' filters and policies, in the first one's world"
        add("--compare", nargs="+", default=[], metavar="SCENARIO", help=purpose)
        purpose = "the most runs to spend on a search for rare failures (50,000), or 0 for none"
        add("--risk-runs", type=_whole(0), default=50_000, metavar="N", help=purpose)
    if name == "replay":
        add("index", type=_whole(0), help="the run's number, as `run` reports it")
    if name == "run":
        add("--animate", action="store_true", help="also save an animation of the worst run")
        add("--per-run", choices=["csv", "npz"], help="with --out, write every run's figures")
        hosts = command.add_argument_group("several hosts", "give the same command on each")
        hosts.add_argument("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
        hosts.add_argument("--processes", type=_whole(1), metavar="N", help="how many take part")
        hosts.add_argument("--process-id", type=_whole(0), metavar="I", help="this one, from 0")


def _probability(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 < float(text) < 1:
            return float(text)
    raise argparse.ArgumentTypeError(f"expected a probability such as 1e-3, got {text!r}")


def _add_fit_options(command: argparse.ArgumentParser) -> None:
    add, motion = command.add_argument, command.add_mutually_exclusive_group(required=True)
    add("log", type=Path, help="a CSV file whose columns have names")
    add("--commands", nargs="+", required=True, metavar="COLUMN", help="accelerations, one an axis")
    motion.add_argument("--velocities", nargs="+", metavar="COLUMN", help="as they were measured")
    motion.add_argument("--positions", nargs="+", metavar="COLUMN", help="in place of velocities")
    add("--time", default="t", metavar="COLUMN", help="by default, t")
    add("--time-unit", type=float, default=1.0, metavar="SECONDS", help="1e-6 for microseconds")
    add("--dt", type=float, metavar="SECONDS", help="the filter's hold, if it is not the log's")
    add("--smoothing", type=float, default=0.0, metavar="SECONDS", help="of the filter's commands")
    add("--no-drag", dest="drag", action="store_false", help="count any drag as a disturbance")
    add("--picture", type=Path, metavar="FILE", help="by default, LOG.fit.png")


def _add_audit_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("scenario", help="a TOML file, or a saved filter's JSON file")
    add("dataset", help="the folder that holds meta/ and data/, or a name in LeRobot's own folder")
    purpose = "of the arm's joints; percent is -100 to 100, and a gripper runs from 0 to 100"
    add("--units", required=True, choices=["degrees", "percent", "radians"], help=purpose)
    add("--joints", type=Path, metavar="FILE", help="names, signs and offsets, as TOML or JSON")
    add("--calibration", type=Path, metavar="FILE", help="the arm's own, for --units percent")
    add("--episodes", type=_span, nargs="+", default=[], metavar="N[-M]", help="only these")
    purpose = "ignore a change up to this size, in degrees or millimetres (1)"
    add("--tolerance", type=_size, default=1.0, metavar="SIZE", help=purpose)
    add("--out", type=Path, metavar="DIR", help="write every change to this folder")
    add("--json", action="store_true", help="print the result as JSON, alone on stdout")
    add("--float32", action="store_true", help="compute in single precision")
    command.epilog = "Exit status: 0 nothing changed; 1 changes, or calls not ok; 2 bad input."


def _span(text: str) -> range:
    ends = text.split("-", 1)
    if all(end.isdecimal() for end in ends) and 0 <= int(ends[-1]) - int(ends[0]) < 10**7:
        return range(int(ends[0]), int(ends[-1]) + 1)
    raise argparse.ArgumentTypeError(f"expected a number, or a span such as 0-9; got {text!r}")


def _size(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 < float(text) < float("inf"):
            return float(text)
    raise argparse.ArgumentTypeError(f"expected a positive number, got {text!r}")


def _whole(least: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not (text.isdecimal() and least <= int(text) < 2**32):
            raise argparse.ArgumentTypeError(
                f"expected a whole number from {least} to {2**32 - 1}, got {text!r}"
            )
        return int(text)

    return parse
