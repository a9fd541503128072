"""Whether each zone allows or forbids: as the caller picks, the file marks, or its labels hint."""

import fnmatch
import re
import unicodedata

import numpy as np
import shapely

from .drawing import Options, Zone, listed
from .labels import sounds_forbidden

_HOW_TO_PICK = 'pick zones by "name" or "key=value" with allow=, forbid= or ignore='
_ALL_KEEP_OUTS = "its zones are marked as keep-outs, but are read as allowed; pass keep_out=True"


def with_roles(zones: list[Zone], options: Options, notes: list[str]) -> list[Zone]:
    """Those that are used. A zone that is still an "area" is allowed for want of a reason."""
    allow, forbid, ignore = (_picked(zones, key, options) for key in ("allow", "forbid", "ignore"))
    # Once the caller names what is allowed, whatever is left unexplained is not.
    wary, used = options.keep_out or options.allow, []
    for index, zone in enumerate(zones):
        if index in forbid:
            used.append(zone._replace(role="forbidden", marked=False))
        elif index in ignore:
            continue
        elif index in allow:
            used.append(zone if zone.role == "fence" else zone._replace(role="allowed"))
        else:
            used.append(zone._replace(role="forbidden") if wary and zone.role == "area" else zone)
    if options.keep_out:
        if idle := [zone.name for zone in used if zone.role == "unrestricted"]:
            notes.append(f"left out {listed(idle)}: marked as having no restriction")
        return [zone for zone in used if zone.role != "unrestricted"]
    if all(zone.role == "forbidden" and zone.marked for zone in used) and not options.allow:
        notes.append(_ALL_KEEP_OUTS if used else "all are ignored")
        return [zone._replace(role="area") for zone in used]
    return _with_hints(used, notes)


def _with_hints(zones: list[Zone], notes: list[str]) -> list[Zone]:
    """Labels that sound like a keep-out's tell the zones apart, unless they leave none allowed."""
    hints = [set(filter(sounds_forbidden, z.labels)) if z.role == "area" else set() for z in zones]
    rest = [hint for zone, hint in zip(zones, hints, strict=True) if zone.role != "forbidden"]
    shared = set.intersection(*rest) if rest else set()
    if rest and all(rest):
        notes.append(_ALL_KEEP_OUTS)
    if all(hint - shared for hint in rest):
        return zones
    taken = [index for index, hint in enumerate(hints) if hint - shared]
    if taken:
        names = listed([shown(zones[index]) for index in taken])
        notes.append(f"took {names} for keep-outs, by their labels; to be sure, {_HOW_TO_PICK}")
    return [z._replace(role="forbidden") if hints[k] - shared else z for k, z in enumerate(zones)]


def _picked(zones: list[Zone], key: str, options: Options) -> set[int]:
    picked: set[int] = set()
    for pattern in getattr(options, key):
        found = {index for index, zone in enumerate(zones) if _matches(zone, pattern)}
        if not found:
            raise ValueError(
                f"{key}={pattern!r} picks no zone; it has {listed(list(map(shown, zones)))}"
            )
        # A pattern lifts the file's own keep-outs only if it can mean nothing else.
        unmarked = {index for index in found if zones[index].role != "forbidden"}
        picked |= unmarked if key == "allow" and unmarked else found
    return picked


def _matches(zone: Zone, pattern: str) -> bool:
    whole, pattern = re.sub(r"^(part \d+ of )*| \(.*", "", zone.name), _folded(pattern)
    titles = [f"name={label}" for label in zone.labels[:1] if "=" not in label]
    labels = map(_folded, (zone.name, whole, *titles, *zone.labels))
    return any(label == pattern or fnmatch.fnmatchcase(label, pattern) for label in labels)


def _folded(text: str) -> str:
    return unicodedata.normalize("NFC", text).casefold()


def shown(zone: Zone, most: int | None = 6) -> str:
    attributes = [f"{label:.40}" for label in zone.labels if "=" in label]
    return zone.name + (f" [{', '.join(attributes[:most])}]" if attributes else "")


def check_joined(zones: list[Zone], shapes: np.ndarray, notes: list[str]) -> None:
    """Any of several areas may be a keep-out in words that are not understood here."""
    unsure = np.array([zone.role == "area" for zone in zones])
    first, second = shapely.STRtree(shapes).query(shapes, predicate="intersects")
    overlap, swallowed = False, []
    for outer, inner in np.c_[first, second][unsure[second] & (first != second)]:
        if shapes[outer].contains_properly(shapes[inner]):
            raise ValueError(
                f"{shown(zones[inner])} lies inside polygon {outer}, {zones[outer].name}, so it "
                f"may be a keep-out; {_HOW_TO_PICK}, or pass keep_out=True if they all are"
            )
        if shapes[outer].covers(shapes[inner]) and not shapes[outer].equals(shapes[inner]):
            swallowed.append(zones[inner].name)
        overlap = overlap or not shapes[outer].touches(shapes[inner])
    # Titles that differ only in a number or a letter count things of one kind.
    kinds = {
        tuple(label if "=" in label else re.sub(r"\d+|\b\w\b|\W", "", label) for label in z.labels)
        for z in zones
    }
    reason = "they overlap" if overlap else "their labels differ"
    reason = f"{listed(swallowed)} is inside another area" if swallowed else reason
    if unsure.any() and (overlap or len(kinds) > 1):
        notes.append(
            f"took {listed([shown(zone) for zone in zones if zone.role == 'area'])} for allowed "
            f"area, though {reason}; if one is a "
            f'keep-out, {_HOW_TO_PICK}, and if none is, pass allow="*"'
        )
