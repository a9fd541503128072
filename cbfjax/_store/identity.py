"""What makes two jobs the same: the scenario's settings, its files, and the filter they give."""

import hashlib
import html
import json
import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from .._filter import SafetyFilter

# 0.1.0 and 0.2.0 kept one digest of everything, with the arrays of the fields that they had.
_FIELDS_OF_0_2 = """mass masses lengths length gravity stiffness damping armature payload
    payload_position normals offsets gamma epsilon lower upper radius centres radii curvature
    velocities speed mask half_sizes rotations bends slopes bases multipliers points _finite push
    position_noise velocity_noise offset acceleration disturbance noise alpha_min alpha_weight m_min
    m_weight speed_reserve"""
_ROBOT_FIELDS_OF_0_2 = re.compile(r"system\.(armature|gravity|payload|payload_position)")


class Identity(NamedTuple):
    """Digests by name. `idle` are the arrays that hold what a field has when it is not in use."""

    tables: dict[str, str]
    files: dict[str, str]
    arrays: dict[str, str]
    idle: frozenset[str]
    # The one digest of everything, and then what earlier releases made of the same.
    fingerprints: tuple[str, ...]


def identify(
    scenario: Mapping[str, Any], files: list[Path], named: list[Path], filt: SafetyFilter
) -> Identity:
    """`named` are those of the `files` that the scenario itself names."""
    arrays = {
        jax.tree_util.keystr(path).lstrip("."): np.asarray(leaf)
        for path, leaf in jax.tree.flatten_with_path(filt)[0]
    }
    idle = frozenset(k for k, a in arrays.items() if any((a == v).all() for v in (0, 1, np.inf)))
    known = re.compile(rf".*(\.arrays.*|\b({'|'.join(_FIELDS_OF_0_2.split())}))")
    second = [key for key in arrays if key not in idle or known.fullmatch(key)]
    is_robot = "system.armature" in arrays
    first = [key for key in second if not (is_robot and _ROBOT_FIELDS_OF_0_2.fullmatch(key))]

    def fingerprint(paths: list[Path], keys: Iterable[str]) -> str:
        numbers = (arrays[key].tobytes() for key in keys)
        return _digest(_as_bytes(_settings(scenario)), *map(Path.read_bytes, paths), *numbers)

    names = dict.fromkeys(path.name for path in files)
    return Identity(
        _tables(scenario),
        {name: _digest(*(p.read_bytes() for p in files if p.name == name)) for name in names},
        {key: _digest(array.tobytes()) for key, array in arrays.items()},
        idle,
        (fingerprint(files, arrays), fingerprint(files, second), fingerprint(named, first)),
    )


def _settings(scenario: Mapping[str, Any]) -> dict[str, object]:
    """Equal for two scenarios whose runs are the same, whatever their comments or run count."""
    run = {k: v for k, v in scenario.get("run", {}).items() if k not in ("runs", "seed", "chunk")}
    ignored = "description", "plot", "tune", "ros"
    return {key: value for key, value in scenario.items() if key not in ignored} | {"run": run}


def _tables(scenario: Mapping[str, Any]) -> dict[str, str]:
    return {f"[{key}]": _digest(_as_bytes(table)) for key, table in _settings(scenario).items()}


def _as_bytes(data: object) -> bytes:
    return json.dumps(data, sort_keys=True, default=str).encode()


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()


def difference(ours: Identity, stored: Mapping[str, Any], report: Path) -> str | None:
    """Why a folder with this record is not ours, or None if it is."""
    if str(stored.get("fingerprint")).partition(" ")[0] in ours.fingerprints:
        return None
    if not all(isinstance(stored.get(part), dict) for part in ("tables", "files", "arrays")):
        return _earlier_difference(ours, report)
    if changed := _changed(ours.tables, stored["tables"]) or _changed(ours.files, stored["files"]):
        return f"a different scenario: {changed[0]} has changed"
    added = ours.idle - stored["arrays"].keys()
    if changed := [key for key in _changed(ours.arrays, stored["arrays"]) if key not in added]:
        return (
            f"the same scenario, from which cbfjax {stored.get('release')} or another machine "
            f"built another filter: {', '.join(changed[:3])} would change"
        )
    return None


def _earlier_difference(ours: Identity, report: Path) -> str:
    """One digest does not tell what differs, but a finished job's report quotes its scenario."""
    try:
        quoted = report.read_text(encoding="utf-8").split("<pre>")[1].partition("</pre>")[0]
        changed = _changed(ours.tables, _tables(tomllib.loads(html.unescape(quoted))))
    except (OSError, IndexError, ValueError):
        return "an earlier release, which had another scenario or file, or built another filter"
    if changed:
        return f"a different scenario: {changed[0]} has changed"
    return "this scenario, for which an earlier release had another file or built another filter"


def _changed(ours: Mapping[str, str], theirs: Mapping[str, str]) -> list[str]:
    return [key for key in {**ours, **theirs} if ours.get(key) != theirs.get(key)]
