"""Which rows of a table make up which zone."""

import itertools
import re

import numpy as np
import shapely

from ..outline import enclosed
from .drawing import Drawing, Options, Role, as_radius, plain
from .labels import described

_SUFFIX = r"(id|no|nr|num|number|name|index)?"
_ZONE, _RING = re.compile(rf"(zone|fence|obstacle){_SUFFIX}"), re.compile(r"(ring|part|polygon).*")
# These may also name each vertex, or say something of it.
_PERHAPS_ZONE = re.compile(
    rf"(area|region|shape|feature|field|room|group|label|poly|f|object)?{_SUFFIX}"
)
_HEIGHT = re.compile(r"(z|alt|altitude|height|ele|elevation)m?")


def add_rows(
    drawing: Drawing, points: np.ndarray, columns: dict[str, list[str]], options: Options
) -> None:
    """`columns` are those beside the coordinates, by their headers."""
    rows = [
        dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)
    ]
    rows = rows or [{}] * len(points)
    names, rings = _labels(columns, len(points), drawing.notes)
    # A row that says nothing of its kind continues the one above, as under merged cells.
    telling = [key for key, values in columns.items() if not _says_nothing(key, values)]
    above: dict[str, Role] = {}
    groups: dict[tuple[str, str], list[int]] = {}
    kinds = {key: described("", dict(key)) for key in {_said(row) for row in rows}}
    for index, row in enumerate(rows):
        kind = kinds[_said(row)]
        if str(kind.radius or "").strip("0.,"):
            zone = described(f"row {index + 1}", row)
            radius = as_radius(zone.name, str(kind.radius).replace(",", "."))
            drawing.zones.append(zone._replace(rings=[points[[index]]], radius=radius))
        else:
            role = (
                above.get(names[index], "area")
                if not any(row[key] for key in telling)
                else kind.role
            )
            above[names[index]] = role
            groups.setdefault((names[index], role), []).append(index)
    drawn = []
    for (label, _), members in groups.items():
        name = f"zone {label:.40}" if label else "the table"
        first, zone = rows[members[0]], kinds[_said(rows[members[0]])]
        shared = {k: v for k, v in first.items() if all(rows[i][k] in (v, "") for i in members)}
        titles = {"name": label} if label else {}
        labels = described("", {k: v for k, v in shared.items() if v != label} | titles).labels
        zone = zone._replace(name=name, radius=None, labels=labels)
        found = _rings(points[members], [rings[index] for index in members], name)
        if options.keep_out and not label and _overlap(found):
            drawing.notes.append("its rings overlap, and each is taken as a keep-out, not a hole")
            drawn += [(zone, ring) for ring in found]
        else:
            drawn += [(zone, part) for part in shapely.get_parts(_nested(found))]
    shapes = [shape for _, shape in drawn]
    inner = shapely.STRtree(shapes).query(np.array(shapes, object), predicate="contains_properly")[
        1
    ]
    told = options.keep_out or options.allow or options.forbid or options.ignore
    for index, (zone, shape) in enumerate(drawn):
        if not told and zone.role == "area" and index in inner:
            drawing.notes.append(f"{zone.name} lies inside another, and is taken as a hole")
            zone = zone._replace(role="forbidden")
        outlines = list(map(shapely.get_coordinates, shapely.get_rings(shape)))
        drawing.zones.append(zone._replace(rings=outlines))


def _overlap(rings: list[shapely.Polygon]) -> bool:
    return shapely.union_all(rings).area < sum(ring.area for ring in rings) * (1 - 1e-9)


def _said(row: dict[str, str]) -> tuple[tuple[str, str], ...]:
    """What a row may say of its zone, without the names that differ from row to row."""
    return tuple(item for item in row.items() if not _PERHAPS_ZONE.fullmatch(plain(item[0])))


def _labels(
    columns: dict[str, list[str]], count: int, notes: list[str]
) -> tuple[list[str], list[str]]:
    """Each row's zone and ring. A blank continues the label above, as under merged cells."""
    filled = {
        key: list(itertools.accumulate(values, _own_or_above)) for key, values in columns.items()
    }
    zones, rings = (
        next((filled[key] for key in filled if pattern.fullmatch(plain(key))), None)
        for pattern in (_ZONE, _RING)
    )
    for key, values in filled.items() if zones is None and rings is None else ():
        runs = [len(list(run)) for _, run in itertools.groupby(values)]
        if len(runs) == 1 or max(runs) < 3 or _HEIGHT.fullmatch(plain(key)) or zones is not None:
            continue
        is_name = _PERHAPS_ZONE.fullmatch(plain(key))
        if is_name and min(runs) >= 3:
            zones = values
        elif is_name or (min(runs) >= 3 and _says_nothing(key, values)):
            notes.append(f"{key!r:.40} did not part the rows into zones; a column named zone does")
    return zones or [""] * count, rings or [""] * count


def _own_or_above(above: str, own: str) -> str:
    return own or above


def _says_nothing(key: str, values: list[str]) -> bool:
    zones = [described("", {key: value}) for value in list(dict.fromkeys(values))[:100]]
    return all(zone.role == "area" and zone.radius is None for zone in zones)


def _rings(points: np.ndarray, labels: list[str], name: str) -> list[shapely.Polygon]:
    """A ring ends where its label changes, or where it returns to its first vertex."""
    rings: list[list[tuple[float, ...]]] = []
    previous = None
    for point, label in zip(map(tuple, points), labels, strict=True):
        if label == previous and point == rings[-1][-1]:
            continue
        if label != previous or (len(rings[-1]) > 1 and rings[-1][0] == rings[-1][-1]):
            rings.append([])
        rings[-1].append(point)
        previous = label
    names = ["the outline"] if len(rings) == 1 else [f"ring {i}" for i in range(len(rings))]
    return [
        enclosed(f"{own} of {name}", np.array(ring)) for own, ring in zip(names, rings, strict=True)
    ]


def _nested(rings: list[shapely.Polygon]) -> shapely.Geometry:
    """A ring inside another is a hole."""
    shape = shapely.Polygon()
    for index, ring in enumerate(sorted(rings, key=lambda ring: -ring.area)):
        if shape.overlaps(ring):
            raise ValueError(
                f"ring {index} by size crosses another; a hole must lie inside a ring, "
                "and zones that overlap need a zone column"
            )
        shape = shape.difference(ring) if shape.covers(ring) else shape.union(ring)
    return shape
