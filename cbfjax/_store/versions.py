"""Each file gets the oldest version that a reader of that version would not misread."""

from collections.abc import Callable, Mapping
from typing import Any

Data = Mapping[str, Any]

# What version 2 adds to a filter, with the values that version 1 implies.
ADDED_TO_FILTERS: dict[str, Any] = {
    "braking": None,
    "constraints": [],
    "margins": None,
    "wrapper": None,
}
_SOURCE_ENTRIES = 5  # that version 1 keeps of the map behind a region


def _is_new_filter(data: Data) -> bool:
    limits = [one for one in (data["inputs"], data["velocity"]) if one is not None]
    return (
        any(data.get(key) for key in ADDED_TO_FILTERS)
        or data["system"]["kind"] == "robot"
        or len(data["region"]["source"] or ()) > _SOURCE_ENTRIES
        or any(one["kind"] == "all" or isinstance(one.get("radius"), list) for one in limits)
    )


def _has_clearance(data: Data) -> bool:
    """Then contacts count as violations, and the worst runs are ranked by clearance too."""
    return data.get("min_clearance") not in (None, "inf")


_NEEDS_2: dict[str, Callable[[Data], bool]] = {
    "filter": _is_new_filter,
    "result": _has_clearance,
    "progress": _has_clearance,
    "sweep": lambda data: any(map(_has_clearance, data["results"])),
    "runs": lambda columns: "contact_violation" in columns,
    "replay": lambda data: "clearances" in data,
    "falsification": lambda data: "clearances" in data,
}


# Entries that version 3 adds, at any depth. Each is written only where it differs from its default.
_ADDED_IN_3: dict[str, set[str]] = {
    "filter": {
        "jerk",
        "slide",
        "continuous",
        "distance_fields",
        "obstacle_error",
        "lag",
        "missed",
        "missed_chance",
        "named_cost",
        "stand_off_spread",
        "discs",
        "max_acceleration",
    },
}
_KINDS_OF_2 = {"avoid", "inside", "self_collision", "function", "own"}


def _has_entry(data: object, names: set[str]) -> bool:
    if isinstance(data, Mapping):
        return not names.isdisjoint(data) or any(_has_entry(one, names) for one in data.values())
    nested = isinstance(data, list) and bool(data) and isinstance(data[0], Mapping)
    return nested and any(_has_entry(one, names) for one in data)  # type: ignore[attr-defined]


def _needs_3(kind: str, data: Data) -> bool:
    constraints = data.get("constraints", ()) if kind == "filter" else ()
    new_kind = any(one["kind"] not in _KINDS_OF_2 for one in constraints)
    # An older release charges every pair of spheres the worst pair's margin, which may freeze it.
    by_pair = any(one["kind"] == "self_collision" for one in constraints) and data["margins"]
    return new_kind or bool(by_pair) or _has_entry(data, _ADDED_IN_3[kind])


def _has_metrics(data: Data) -> bool:
    """Then a broken requirement counts as a violation, and a resumed job must go on with sums."""
    return "metrics" in data


_KINDS_OF_4 = {"state", "speed_zone", "tool_speed", "tilt", "contact"}
_ADDED_IN_4 = {"backup", "mounts", "stand_offs", "constraint_spread"}


def _is_filter_of_4(data: Data) -> bool:
    return (
        any(one["kind"] in _KINDS_OF_4 for one in data.get("constraints", ()))
        or (data.get("wrapper") or {}).get("kind") == "chunks"
        or _has_entry(data, _ADDED_IN_4)
    )


_NEEDS_4: dict[str, Callable[[Data], bool]] = {
    "filter": _is_filter_of_4,
    "result": _has_metrics,
    "progress": _has_metrics,
    "sweep": lambda data: any(map(_has_metrics, data["results"])),
    "runs": lambda columns: "requirement_violation" in columns,
}


def version_of(kind: str, data: Data) -> int:
    if kind in _NEEDS_4 and _NEEDS_4[kind](data):
        return 4
    if kind in _ADDED_IN_3 and _needs_3(kind, data):
        return 3
    return 2 if kind in _NEEDS_2 and _NEEDS_2[kind](data) else 1


def check_version(where: object, kind: str, version: object) -> None:
    newest = 4 if kind in _NEEDS_4 else 3 if kind in _ADDED_IN_3 else 2 if kind in _NEEDS_2 else 1
    if type(version) is not int or version < 1:
        raise ValueError(f"{where} must state its version as a whole number: version = {newest}.")
    if version > newest:
        raise ValueError(
            f"{where} has version {version}, and this cbfjax reads up to {newest}. Upgrade cbfjax."
        )
