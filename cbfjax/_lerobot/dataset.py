"""The actions and states of a data set in LeRobot's format, version 2 or 3. Videos are not read."""

import json
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._extras import import_extra
from .._store.files import read_text
from .motors import SUFFIX

ACTION, STATE = "action", "observation.state"
_INDICES = "episode_index", "frame_index"
_VERSIONS = "v2.0", "v2.1", "v3.0"
_JITTER = 0.5  # of a frame, by which a timestamp may differ from its frame's


class Episode(NamedTuple):
    number: int
    actions: np.ndarray  # a row for each frame
    states: np.ndarray


class Dataset(NamedTuple):
    fps: float
    action_keys: tuple[str, ...]
    state_keys: tuple[str, ...]
    episodes: tuple[Episode, ...]


def read_dataset(source: str | os.PathLike[str], episodes: Sequence[int] = ()) -> Dataset:
    """A folder, or the name of a data set in LeRobot's own folder. Nothing is downloaded."""
    root = _root(Path(source).expanduser())
    info = _info(path := root / "meta" / "info.json")
    fps = info.get("fps")
    if isinstance(fps, bool) or not isinstance(fps, int | float) or not 0 < fps < math.inf:
        raise ValueError(f"{path} must give fps as a positive number, got {fps!r}.")
    keys = {name: _keys(path, info, name) for name in (ACTION, STATE)}
    files = sorted(one for one in root.glob("data/*/*.parquet") if not one.name.startswith("."))
    if not files:
        raise ValueError(f"{root} has no files data/chunk-*/*.parquet. Download them too.")
    parts = [_columns(one, {name: len(own) for name, own in keys.items()}) for one in files]
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    order = np.lexsort((columns["frame_index"], columns["episode_index"]))
    numbers, starts = np.unique(columns["episode_index"][order], return_index=True)
    rows = dict(zip(numbers.tolist(), np.split(order, starts[1:]), strict=False))
    if lacking := [number for number in episodes if number not in rows]:
        raise ValueError(f"{root} has no episode {lacking[0]}. It has {_spans(list(rows))}.")
    if not episodes:
        _check_whole(root, info, list(rows), len(order))
    chosen = [
        _episode(number, rows[number], columns, fps) for number in sorted({*episodes} or rows)
    ]
    return Dataset(float(fps), keys[ACTION], keys[STATE], tuple(chosen))


def _root(path: Path) -> Path:
    cache = Path(os.environ.get("XDG_CACHE_HOME", "~/.cache")) / "huggingface"
    home = Path(os.environ.get("HF_HOME", cache)) / "lerobot"
    places = path, Path(os.environ.get("HF_LEROBOT_HOME", home)).expanduser() / path
    for place in places:
        if (place / "meta" / "info.json").is_file():
            return place
    raise FileNotFoundError(
        f"There is no meta/info.json in {' or '.join(dict.fromkeys(map(str, places)))}. Give the "
        "folder of a LeRobot data set, which holds meta/ and data/."
    )


def _info(path: Path) -> dict[str, object]:
    try:
        info = json.loads(read_text(path))
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"{path} is not valid JSON, so it may be damaged: {error}") from None
    version = info.get("codebase_version") if isinstance(info, dict) else None
    if version not in _VERSIONS:
        raise ValueError(
            f"{path} has codebase_version {version!r}, and only {', '.join(_VERSIONS)} are read."
        )
    return info


def _keys(path: Path, info: dict[str, object], feature: str) -> tuple[str, ...]:
    """Those that a robot would use. Older data sets have bare names, all of them joints."""
    features = info.get("features")
    if not isinstance(features, dict) or not isinstance(features.get(feature), dict):
        has = ", ".join(features) if isinstance(features, dict) else "none"
        raise ValueError(f"{path} has no feature {feature!r}. Its features are: {has}.")
    names = features[feature].get("names")
    if isinstance(names, dict) and len(names) == 1:
        (names,) = names.values()  # {"motors": [...]}
    if not isinstance(names, list) or not names or not all(isinstance(n, str) for n in names):
        raise ValueError(f"{path} must list the motors in the names of {feature!r}, got {names!r}.")
    if len(set(names)) < len(names):
        raise ValueError(f"{path} has a name twice in {feature!r}: {', '.join(names)}.")
    is_bare = not any("." in name for name in names)
    return tuple(name + SUFFIX * is_bare for name in names)


def _columns(path: Path, widths: dict[str, int]) -> dict[str, np.ndarray]:
    arrow, parquet = import_extra("pyarrow", "parquet"), import_extra("pyarrow.parquet", "parquet")
    wanted = [*widths, *_INDICES, "timestamp"]
    try:
        with parquet.ParquetFile(path) as file:
            if missing := [name for name in wanted if name not in file.schema_arrow.names]:
                raise ValueError(f"{path} lacks the column {missing[0]!r}.")
            table = file.read(columns=wanted)
        columns = {}
        for name in wanted:
            column, width = table[name].combine_chunks(), widths.get(name, 1)
            sizes = np.ones(len(column))
            if arrow.types.is_nested(column.type):
                sizes = column.value_lengths().fill_null(0).to_numpy()
                column = column.flatten()
            if np.any(sizes != width):
                row = int(np.argmax(sizes != width))
                raise ValueError(
                    f"{path}, row {row}, has {sizes[row]:.0f} values of {name!r}, where "
                    f"meta/info.json names {width}."
                )
            # A missing value becomes a NaN.
            values = column.cast(arrow.float64()).to_numpy(zero_copy_only=False)
            if name in _INDICES and not np.all(np.isfinite(values) & (values == np.floor(values))):
                raise ValueError(f"{path} has a {name} that is no whole number.")
            values = values.astype(int) if name in _INDICES else values
            columns[name] = values.reshape(-1, width) if name in widths else values
    except (arrow.ArrowException, OSError) as error:
        raise ValueError(
            f"{path} cannot be read as a table of numbers: {error} A recording that ended without "
            "finalize(), a broken download or a pointer of Git LFS leaves such a file."
        ) from None
    return columns


def _check_whole(root: Path, info: dict[str, object], numbers: list[int], frames: int) -> None:
    stated = info.get("total_episodes", len(numbers)), info.get("total_frames", frames)
    if not frames:
        raise ValueError(f"{root} has no frames.")
    if stated != (len(numbers), frames):
        raise ValueError(
            f"{root} should have {stated[0]} episodes and {stated[1]} frames, but data/ holds "
            f"{len(numbers)} and {frames}. Restore its files, or choose with --episodes among "
            f"those that are there: {_spans(numbers)}."
        )


def _episode(number: int, rows: np.ndarray, columns: dict[str, np.ndarray], fps: float) -> Episode:
    frames, times = columns["frame_index"][rows], columns["timestamp"][rows]
    if np.any(wrong := frames != np.arange(len(rows))):
        frame = int(wrong.argmax())
        fault = (
            f"lacks frame {frame}" if frames[frame] > frame else f"repeats frame {frames[frame]}"
        )
        raise ValueError(f"Episode {number} {fault}. Leave it out with --episodes.")
    if np.any(wrong := ~(np.abs((times - times[0]) * fps - frames) <= _JITTER)):
        frame = int(wrong.argmax())
        raise ValueError(
            f"Episode {number}, frame {frame}, is stamped {times[frame] - times[0]:.4g} s, but at "
            f"{fps:g} fps it is due at {frame / fps:.4g} s. Check fps in meta/info.json."
        )
    return Episode(number, columns[ACTION][rows], columns[STATE][rows])


def _spans(numbers: list[int]) -> str:
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1) if numbers else []
    return ", ".join(f"{r[0]}" if len(r) == 1 else f"{r[0]} to {r[-1]}" for r in runs) or "none"
