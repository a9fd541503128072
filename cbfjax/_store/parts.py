"""The per-run figures that an output folder holds of a job so far."""

import zipfile
from pathlib import Path

import numpy as np

from .._evaluate.tally import as_columns
from .._simulate.figures import Figures
from .runs import write_columns


def write_part(folder: Path, runs: int, fresh: list[Figures]) -> None:
    """The last figures of the first `runs`. Write them before the progress: a crash then only
    leaves a part that the resumed job writes again."""
    columns = as_columns(fresh)
    path = _part(folder, runs - len(columns["margin"]))
    path.parent.mkdir(exist_ok=True)
    write_columns(path, columns)


def read_parts(folder: Path, runs: int, guarded: bool) -> list[Figures]:
    names = [name for name in Figures._fields if guarded or name not in Figures._field_defaults]
    parts, done = [], 0
    while done < runs:
        try:
            with _part(folder, done).open("rb") as file, np.load(file) as archive:
                parts.append(Figures(*(archive[name] for name in names)))
        except (OSError, EOFError, KeyError, ValueError, zipfile.BadZipFile):
            raise ValueError(
                f"{_part(folder, done)} is missing or damaged. Delete progress.json to start again."
            ) from None
        done += len(parts[-1].margin)
    return parts


def _part(folder: Path, first: int) -> Path:
    return folder / "parts" / f"{first:010d}.npz"
