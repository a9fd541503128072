"""Per-run figures as CSV or NPZ."""

import csv
import io
import os
import zipfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from .._atomic import write_atomically
from .._evaluate import Evaluation
from .versions import version_of


def save_runs(result: Evaluation, path: str | os.PathLike[str]) -> None:
    """Write the table of `evaluate(..., per_run=True)` to a .csv or .npz file, atomically."""
    write_columns(Path(path), result.table())


def write_columns(path: Path, columns: Mapping[str, np.ndarray]) -> None:
    version = version_of("runs", columns)
    if path.suffix.lower() == ".npz":
        archive = io.BytesIO()
        with zipfile.ZipFile(archive, "w") as files:  # `savez` would take some names for options
            for name, column in {"version": version, **columns}.items():
                with files.open(f"{name}.npy", "w", force_zip64=True) as file:
                    np.lib.format.write_array(file, np.asarray(column), allow_pickle=False)
        write_atomically(path, archive.getvalue())
    elif path.suffix.lower() == ".csv":
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow([*map(csv_text, columns), "version"])
        lists = [(c.astype(int) if c.dtype == bool else c).tolist() for c in columns.values()]
        writer.writerows((*row, version) for row in zip(*lists, strict=True))
        write_atomically(path, text.getvalue())
    else:
        raise ValueError(f"{path} must end in .csv or .npz.")


def csv_text(name: str) -> str:
    """A spreadsheet would run a name that starts like a formula."""
    return "'" * name.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r", "\n")) + name
