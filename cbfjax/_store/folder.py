"""An output folder: it belongs to one scenario, and holds a job's progress."""

import zipfile
from pathlib import Path

import numpy as np

from .._evaluate.tally import Tally
from .._simulate.figures import Figures
from .files import read_json, write_json
from .runs import write_columns

_OWNER, _PROGRESS, _PARTS = "scenario.json", "progress.json", "parts"


def claim(folder: Path, name: str, fingerprint: str) -> None:
    """Make `folder` this scenario's, unless it already holds something else."""
    folder.mkdir(parents=True, exist_ok=True)
    if (folder / _OWNER).exists():
        owner = read_json(folder / _OWNER, "folder")
        if owner.get("fingerprint") != fingerprint:
            raise ValueError(
                f"{folder} holds results of a different scenario, seed or precision (from "
                f"{owner.get('name')!r}). Choose another --out folder."
            )
        return
    outputs = {".json", ".html", ".png", ".csv", ".npz"}
    if found := sorted(path.name for path in folder.iterdir() if path.suffix in outputs):
        raise ValueError(
            f"{folder} holds files that are not from this scenario, such as {found[0]}. "
            "Choose a new or empty --out folder."
        )
    write_json(folder / _OWNER, "folder", {"name": name, "fingerprint": fingerprint})


def read_progress(folder: Path, runs: int, per_run: bool) -> Tally:
    """What an earlier job in this folder had done."""
    if not (folder / _PROGRESS).exists():
        return Tally.empty()
    data = read_json(folder / _PROGRESS, "progress")
    try:
        tally, had_per_run = Tally.from_json(data), data["per_run"]
    except (AttributeError, KeyError, TypeError, ValueError):
        raise ValueError(f"{folder / _PROGRESS} is damaged. Delete it to start again.") from None
    if tally.runs > runs:
        raise ValueError(f"{folder} already holds {tally.runs} runs. Ask for at least that many.")
    if had_per_run != per_run:
        started = "with" if had_per_run else "without"
        raise ValueError(f"The job in {folder} was started {started} --per-run. Do the same now.")
    return tally


def write_progress(folder: Path, tally: Tally, fresh: list[Figures] | None) -> None:
    """`fresh` is the per-run figures since the last call. They go first: a crash then only
    leaves a part that the resumed job writes again."""
    if fresh:
        columns = dict(
            zip(Figures._fields, map(np.concatenate, zip(*fresh, strict=True)), strict=True)
        )
        (folder / _PARTS).mkdir(exist_ok=True)
        write_columns(_part(folder, tally.runs - len(columns["margin"])), columns)
    write_json(folder / _PROGRESS, "progress", tally.to_json() | {"per_run": fresh is not None})


def read_parts(folder: Path, runs: int) -> list[Figures]:
    parts, done = [], 0
    while done < runs:
        try:
            with np.load(_part(folder, done)) as archive:
                parts.append(Figures(*(archive[name] for name in Figures._fields)))
        except (OSError, KeyError, ValueError, zipfile.BadZipFile):
            raise ValueError(
                f"{_part(folder, done)} is missing or damaged. Delete {_PROGRESS} to start again."
            ) from None
        done += len(parts[-1].margin)
    return parts


def _part(folder: Path, first: int) -> Path:
    return folder / _PARTS / f"{first:010d}.npz"
