"""The named columns of a log."""

import csv
import io
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from .._store.files import read_text

Log = str | os.PathLike[str] | Mapping[str, ArrayLike]
_MOST_ROWS = 2_000_000
_EXPORT = "Export the commands and the motion to one CSV file, with PlotJuggler for example"
# By their first bytes.
_BINARY = {
    b"ULog": (
        "a PX4 ULog",
        "Convert it with pyulog's ulog2csv, and put the rows of vehicle_local_position_setpoint "
        "and vehicle_local_position in one file. Its times need time_unit=1e-6",
    ),
    b"\xa3\x95": ("an ArduPilot log", _EXPORT),
    b"\x89MCAP": ("an MCAP recording", _EXPORT),
    b"#ROSBAG": ("a ROS bag", _EXPORT),
    b"SQLite format": ("an SQLite database, such as a ROS 2 bag", _EXPORT),
    b"PK\x03\x04": ("a spreadsheet or a zip archive", "Save or unpack it as CSV"),
    b"\x1f\x8b": ("compressed with gzip", "Unpack it"),
}


def read_columns(log: Log, names: Sequence[str]) -> np.ndarray:
    """One row for each name. An empty cell is NaN: loggers write each signal at its own times."""
    if isinstance(log, str | os.PathLike):
        return _read_csv(Path(log), names)
    _check_names(names, [str(name) for name in log])
    columns = [np.asarray(log[name], float) for name in names]
    if len({column.shape for column in columns}) > 1 or columns[0].ndim != 1:
        raise ValueError(f"The columns {list(names)} must be flat, and of one length.")
    return np.stack(columns)


def _check_names(names: Sequence[str], header: list[str]) -> None:
    for name in names:
        if header.count(name) != 1:
            problem = "several columns" if name in header else "no column"
            raise ValueError(f"The log has {problem} named {name!r}. It has {header[:40]}.")


def _read_csv(path: Path, names: Sequence[str]) -> np.ndarray:
    with path.open("rb") as file:
        head = file.read(16)
    for start, (kind, advice) in _BINARY.items():
        if head.startswith(start):
            raise ValueError(f"{path} is {kind}, and only CSV is read. {advice}.")
    text = read_text(path)
    if text.count("\n") > _MOST_ROWS:
        raise ValueError(f"{path} has more than {_MOST_ROWS:,} rows. A few minutes are enough.")
    first = next((line for line in io.StringIO(text) if names[0] in line), text[:1000])
    reader = csv.reader(
        io.StringIO(text), delimiter=max(",;\t", key=first.count), skipinitialspace=True
    )
    try:
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise ValueError(f"{path}, line {reader.line_num}, is not CSV: {error}") from None
    rows = [(line, row) for line, row in rows if any(row)] or [(1, [])]
    # Loggers put notes above the header, and NumPy writes it behind a #.
    headers = ([cell.removeprefix("#").strip() for cell in row] for _, row in rows[:100])
    top, header = next(
        ((i, row) for i, row in enumerate(headers) if names[0] in row), (0, rows[0][1])
    )
    _check_names(names, header)
    places, values = [header.index(name) for name in names], []
    for line, row in rows[top + 1 :]:
        if len(row) <= max(places) or any(row[len(header) :]):
            raise ValueError(
                f"{path}, line {line}, has {len(row)} cells for {len(header)} columns."
            )
        try:
            values.append([float(row[place].replace(",", ".") or "nan") for place in places])
        except ValueError as error:
            raise ValueError(f"{path}, line {line}, holds what is no number: {error}") from None
    return np.array(values).reshape(-1, len(names)).T
