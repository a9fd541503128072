"""Dispatch a command, and turn its errors into a message and an exit status."""

import argparse
import atexit
import gc
import os
import sys
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .._bundled import TEMPLATE, bundled
from .arguments import build_parser
from .notices import plain_warnings


def main(argv: Sequence[str] | None = None) -> int:
    args = build_parser().parse_args(argv)
    if not getattr(args, "coordinator", None):
        # On some processors XLA logs a false alarm of 3 kB for each program that it loads from the
        # cache (openxla/xla 44565). Real failures are raised. It reads this as it is imported.
        os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    if args.command != "ros":  # A node lives long, and gains nothing.
        _spare_full_collections()
    try:
        with plain_warnings():
            return _dispatch(args)
    except KeyboardInterrupt:
        resume = " The same command resumes." if args.command == "run" and args.out else ""
        print(f"cbfjax: interrupted.{resume}", file=sys.stderr)
        return 130
    except ConnectionAbortedError as error:
        print(f"cbfjax: error: {error}", file=sys.stderr, flush=True)
        os._exit(1)  # An orderly exit would wait for the process that is gone.
    except (ValueError, OSError, ImportError) as error:
        print(f"cbfjax: error: {error}", file=sys.stderr)
        return 2


def _spare_full_collections() -> None:
    """Traced programs are millions of live objects, and to search them all takes seconds."""
    gc.set_threshold(50_000, 10, 1000)
    atexit.register(gc.freeze)


def _dispatch(args: argparse.Namespace) -> int:
    if args.command == "list":
        for name, path in bundled().items():
            print(f"{name:<12} {tomllib.loads(path.read_text(encoding='utf-8'))['description']}")
        return 0
    if args.command == "new":
        return _new(args)
    if args.command == "zones":
        from .._geometry import Options, zone_lines

        picks = {key: getattr(args, key) for key in ("keep_out", "allow", "forbid", "ignore")}
        print("\n".join(zone_lines(args.file, Options(**picks))))
        return 0
    if args.command == "fit":
        from .fit import fit

        return fit(args)

    from . import setup

    setup.configure_jax(args)
    from .._memo import remembering
    from .._waiting import announcing
    from . import audit, commands, export, report, ros, run

    own = {"audit": audit, "run": run, "export": export, "report": report, "ros": ros}
    with announcing(), remembering():
        return getattr(own.get(args.command, commands), args.command)(args)


def _copy(scenario: Path, path: Path) -> None:
    """With the Python module that it refers to, if it has one."""
    module = scenario.with_suffix(".py")
    if module.is_file():
        beside = path.with_name(module.name)
        if beside.exists() and beside.read_bytes() != module.read_bytes():
            raise ValueError(f"It needs to write {beside}, which exists. Choose another folder.")
        beside.write_bytes(module.read_bytes())
    path.write_bytes(scenario.read_bytes())


def _new(args: argparse.Namespace) -> int:
    if args.like not in (None, *bundled()):
        raise ValueError(f"--like must be one of {', '.join(bundled())}; got {args.like!r}.")
    if args.nav2 is not None:
        args.file = args.file or Path("base.toml")
    if args.file is None and args.robot is None:
        raise ValueError("Name the file to create: cbfjax new mine.toml")
    path = args.file or Path(Path(args.robot.rpartition(":")[2]).name.partition(".")[0] + ".toml")
    if path.exists():
        raise ValueError(f"{path} already exists. Choose another name.")
    options = _robot_options(args)
    if args.robot is None and options:
        raise ValueError(f"--{next(iter(options))} needs --robot.")
    if args.robot is None and args.nav2 is None:
        _copy(bundled()[args.like] if args.like else TEMPLATE, path)
    else:
        from .._scenario.nav2 import scenario_for_nav2
        from .._scenario.starter import scenario_for
        from . import setup

        setup.configure_jax(argparse.Namespace(command="new", float32=False))
        if args.nav2 is not None:
            text = scenario_for_nav2(args.nav2, path)
        else:
            text = scenario_for(args.robot, path, **options)
        path.write_text(text, encoding="utf-8")
    print(f"Wrote {path}. Edit it, then: cbfjax {'ros' if args.nav2 else 'run'} {path}")
    return 0


def _robot_options(args: argparse.Namespace) -> dict[str, Any]:
    names = "lock", "arguments", "packages", "srdf", "root", "setpoints"
    options = {name: value for name in names if (value := getattr(args, name))}
    for name in options.keys() & names[:3]:
        words, options[name] = options[name], {}
        for word in words:
            key, equals, value = word.partition("=")
            if name == "lock":
                try:
                    options[name][key] = float(value) if equals else None
                except ValueError:
                    raise ValueError(f"--lock takes JOINT or JOINT=NUMBER, got {word!r}.") from None
            elif equals:
                options[name][key] = value
            else:
                raise ValueError(f"--{name} takes NAME=VALUE, got {word!r}.")
    return options
