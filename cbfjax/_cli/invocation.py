"""What every scenario command shares: its scenario, its key, and where its output goes."""

import argparse
import json
from collections.abc import Mapping
from pathlib import Path

import jax

from .._atomic import write_atomically
from .._evaluate.job import Job
from .._scenario import load_scenario
from .._store import folder
from .._store.files import stamped, write_json
from . import hosts


class Invocation:
    def __init__(self, args: argparse.Namespace) -> None:
        self.args, self.scenario = args, load_scenario(args.scenario)
        self.seed = self.scenario.seed if args.seed is None else args.seed
        args.chunk = getattr(args, "chunk", None) or self.scenario._chunk
        self.key = jax.random.key(self.seed)
        self.precision = "float32" if args.float32 else "float64"
        self.fingerprint = f"{self.scenario._fingerprint} {self.seed} {self.precision}"
        self.written: list[Path] = []
        if args.out is not None:
            owner = self.scenario.name, self.scenario._identity, self.seed, self.precision
            hosts.from_leader(lambda: folder.claim(args.out, *owner))

    def path(self, name: str) -> Path:
        """Where a file goes: in --out, or else in the working folder under the scenario's name."""
        out = self.args.out
        self.written.append(
            Path(f"cbfjax-{self.scenario.name}-{name}") if out is None else out / name
        )
        return self.written[-1]

    @property
    def wants_pictures(self) -> bool:
        return self.args.out is not None or not self.args.json

    def flags(self, job: Job) -> str:
        """Those that repeat the job."""
        flags = f"--runs {job.runs} --seed {self.seed} --chunk {job.chunk}"
        return flags + " --float32" * self.args.float32

    def write(self, name: str, content: bytes | str) -> None:
        write_atomically(self.path(name), content)

    def finish(self, kind: str, data: Mapping[str, object], text: str) -> None:
        data = {"scenario": self.scenario.name, "seed": self.seed, **data}
        if self.args.out is not None:
            write_json(self.path(f"{kind}.json"), kind, data)
        if self.args.json:
            print(json.dumps(stamped(kind, data), indent=2, allow_nan=False))
        else:
            print(text + ("\nWrote " + ", ".join(map(str, self.written)) if self.written else ""))
