"""Per-run figures as CSV or NPZ."""

import csv
import io
import os
from pathlib import Path
from typing import Any

import numpy as np

from .._atomic import write_atomically
from .._evaluate import Evaluation
from .versions import version_of


def save_runs(result: Evaluation, path: str | os.PathLike[str]) -> None:
    """Write the figures of `evaluate(..., per_run=True)` to a .csv or .npz file, atomically."""
    if result.per_run is None:
        raise ValueError("This result has no per-run figures: call evaluate with per_run=True.")
    write_columns(Path(path), result.per_run)


def write_columns(path: Path, columns: dict[str, Any]) -> None:
    version = version_of("runs", columns)
    if path.suffix.lower() == ".npz":
        archive = io.BytesIO()
        np.savez(archive, version=version, **columns)
        write_atomically(path, archive.getvalue())
    elif path.suffix.lower() == ".csv":
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow([*columns, "version"])
        lists = [(c.astype(int) if c.dtype == bool else c).tolist() for c in columns.values()]
        writer.writerows((*row, version) for row in zip(*lists, strict=True))
        write_atomically(path, text.getvalue())
    else:
        raise ValueError(f"{path} must end in .csv or .npz.")
