"""The per-run figures that an output folder holds of a job so far."""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from .._evaluate.job import Job
from .._evaluate.launcher import starts_of
from .._evaluate.tally import joined
from .._simulate.figures import Figures
from .runs import write_columns


def write_part(folder: Path, runs: int, fresh: list[Figures]) -> None:
    """The last figures of the first `runs`. Write them before the progress: a crash then only
    leaves a part that the resumed job writes again."""
    columns = joined(fresh).present()
    path = _part(folder, runs - len(columns["margin"]))
    path.parent.mkdir(exist_ok=True)
    write_columns(path, columns)


def read_parts(folder: Path, job: Job) -> list[Figures]:
    experiment, parts, done = job.experiment, [], 0
    has: dict[str, object] = dict.fromkeys(Figures._field_defaults, experiment.is_guarded)
    has |= {"requirement_violation": experiment.required, "metrics": experiment.metrics, "x0": None}
    names = [name for name in Figures._fields if has.get(name, True)]
    while done < job.runs:
        try:
            with _part(folder, done).open("rb") as file, np.load(file) as archive:
                parts.append(Figures(**{k: archive[k] for k in names}, x0=archive.get("x0")))
        except (OSError, EOFError, KeyError, ValueError, zipfile.BadZipFile):
            raise ValueError(
                f"{_part(folder, done)} is missing or damaged. Delete progress.json to start again."
            ) from None
        done += len(parts[-1].margin)
    if all(part.x0 is not None for part in parts):
        return parts
    # 0.3.0 and earlier kept no starts.
    ends = np.cumsum([len(part.margin) for part in parts])
    starts: list[Any] = np.split(starts_of(job, np.arange(done)), ends[:-1])
    return [
        part._replace(x0=own) if part.x0 is None else part
        for part, own in zip(parts, starts, strict=True)
    ]


def _part(folder: Path, first: int) -> Path:
    return folder / "parts" / f"{first:010d}.npz"
