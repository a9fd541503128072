"""`python -m benchmarks` prints the headline table; `python -m benchmarks NAME...` runs studies."""

import argparse
import importlib
import os
from pathlib import Path

STUDIES = sorted(path.stem for path in Path(__file__).parent.glob("studies/[!_]*.py"))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"speed, {', '.join(STUDIES)}, or all"
    )
    parser.add_argument(
        "--strict",
        action="store_true",
        help="exit with 1 if a target is missed, as a run with a NAME always does",
    )
    hunt = parser.add_argument_group("for hunt", argument_default=argparse.SUPPRESS)
    hunt.add_argument("--seed", type=int, help="0 by default")
    hunt.add_argument("--minutes", type=float, help="10 by default")
    hunt.add_argument("--scripts", help="the folder for failing cases, cbfjax-hunt by default")
    hunt.add_argument("--only", nargs="+", metavar="AXIS=CHOICE", help="such as robot=car")
    hunt.add_argument("--ci", action="store_true", help="run the slice that CI runs")
    hunt.add_argument("--node", action="store_true", help="hunt in the ROS node's logic instead")
    hunt.add_argument("--chunks", action="store_true", help="hunt in the chunk filter instead")
    hunt.add_argument("--no-shrink", dest="shrink", action="store_false", help="keep cases whole")
    args = parser.parse_args()
    options = {key: value for key, value in vars(args).items() if key not in ("names", "strict")}
    names = args.names or ["speed"]
    if unknown := set(names) - {"speed", "all", *STUDIES}:
        parser.error(f"unknown name {unknown.pop()!r}")
    # What cbfpy's README advises, for both sides alike.
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_multi_thread_eigen=false")
    os.environ |= {"JAX_ENABLE_X64": "1", "OPENBLAS_NUM_THREADS": "1"}
    passed = True
    for name in ["speed", *STUDIES] if "all" in names else names:
        print(f"## {name}", flush=True)
        module = "benchmarks.speed" if name == "speed" else f"benchmarks.studies.{name}"
        met = importlib.import_module(module).main(**options if name == "hunt" else {})
        print("Every target is met.\n" if met else "A target is missed.\n", flush=True)
        passed &= met
    return int(not passed and bool(args.strict or args.names))


if __name__ == "__main__":
    raise SystemExit(main())
