"""A table of vertices, as people and spreadsheets write it."""

import csv
import itertools
import re
import unicodedata
from typing import NamedTuple

import numpy as np

from ..outline import check_vertex_count
from .drawing import Drawing, Options
from .grouping import add_rows

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)
_QUOTED = re.compile(r'(?<![^\n,;\t| ])"(?:[^"]|"")*+"(?![^\n,;\t| ])')
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_CELL_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|mean|average):?", re.IGNORECASE)
_AXES = {
    **dict.fromkeys(["x", "east", "easting"], "x"),
    **dict.fromkeys(["y", "north", "northing"], "y"),
    **dict.fromkeys(["lon", "long", "lng", "longitude"], "lon"),
    **dict.fromkeys(["lat", "latitude"], "lat"),
}
_UNITS = {
    **dict.fromkeys(["m", "metre", "metres", "meter", "meters"], "metres"),
    **dict.fromkeys(["deg", "degree", "degrees"], "degrees"),
}
_OTHER_UNITS = {"mm", "cm", "km", "ft", "feet", "foot", "inch", "inches", "yd", "px", "rad"}

Row = tuple[int, list[str]]


class _Layout(NamedTuple):
    x: int
    y: int
    units: str | None = None
    header: tuple[str, ...] = ()


def read_table(text: str, options: Options) -> Drawing:
    check_vertex_count(text.count("\n") // 2)
    # Line breaks in a quoted field are moved behind it, so that lines keep their numbers.
    text = _QUOTED.sub(
        lambda field: field[0].replace("\n", "\0"), unicodedata.normalize("NFC", text)
    )
    text = re.sub(r".+", lambda line: line[0].replace("\0", " ") + "\n" * line[0].count("\0"), text)
    lines = [
        (number, line.strip(" ").replace("\u2212", "-"))
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip(' \t,;|"') and not line.lower().startswith("sep=")
    ]
    check_vertex_count(len(lines) - 1)
    delimiter = _delimiter([line for _, line in lines if not line.startswith("#")])
    rows = [(number, _fields(line, delimiter)) for number, line in lines]
    layout, body = _split_header(rows)
    named, drawing = layout is not None, Drawing(layout.units if layout else None, geodesic=True)
    layout = layout or _bare_layout(body)
    points = _coordinates(body, layout, delimiter)
    if not named and options.units == "degrees":
        points = _longitude_first(points)
    columns = {
        name: [row[column] if column < len(row) else "" for _, row in body]
        for column, name in enumerate(layout.header)
        if column not in (layout.x, layout.y)
    }
    add_rows(drawing, points, columns, options)
    gaps = np.flatnonzero(np.diff([number for number, _ in body]) > 1) + 1
    blocks = np.diff([0, *gaps, len(body)])
    if len(blocks) > 1 and blocks.min() >= 3 and sum(len(z.rings) for z in drawing.zones) == 1:
        drawing.notes.append("its blank lines do not part zones; a column named zone does")
    return drawing


def _delimiter(lines: list[str]) -> str:
    for mark in ";\t|":
        if 2 * sum(mark in line for line in lines) > len(lines):
            return mark
    # In "1,5 2,5" the commas are decimal, and in "1, 5" and "1,5" they separate.
    spaced = sum(
        all(map(_NUMBER.fullmatch, line.split())) and " " in line and ", " not in line
        for line in lines
    )
    return " " if 2 * spaced > len(lines) else ","


def _fields(line: str, delimiter: str) -> list[str]:
    try:
        fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise ValueError(f"it is not a table of vertices: {error}") from None
    return [field.strip().strip("'") for field in fields]


def _split_header(rows: list[Row]) -> tuple[_Layout | None, list[Row]]:
    """Titles and comments may come before the header, and comments after it."""
    layout = None
    body: list[Row] = []
    for number, row in rows:
        if not body and (header := _named_layout(row)):
            layout, width = header, len(row)
        elif _is_comment(row):
            continue
        elif any(map(_SUMMARY.fullmatch, row)):
            raise ValueError(f"line {number} is a summary and not a vertex; remove it")
        elif layout or body or any(map(_NUMBER.fullmatch, row)):
            if layout and any(row[width:]):
                raise ValueError(
                    f"line {number} has more fields than the header; "
                    "with decimal commas, separate the columns with semicolons"
                )
            body.append((number, row))
        elif (
            sum(map(bool, row)) > 1
            and number == rows[0][0]
            and not any(_named_layout(r) for _, r in rows)
        ):
            raise ValueError(f"its header is {row}; name two columns x and y, or lon and lat")
    if not body:
        raise ValueError("it holds no vertices; write one on each line, under the header x,y")
    return layout, body


def _is_comment(row: list[str]) -> bool:
    """A line that starts with # may also be a vertex named #1, or a spreadsheet's #N/A."""
    if not row[0].startswith("#") or _CELL_ERROR.fullmatch(row[0]):
        return False
    return row[0].split()[0] == "#" or not any(map(_NUMBER.fullmatch, row))


def _named_layout(row: list[str]) -> _Layout | None:
    words = [re.findall(r"[a-z]+", field.lower()) or [""] for field in row]
    axes = [_AXES.get(field[0]) for field in words]
    for x, y in (("lon", "lat"), ("x", "y")):
        if x not in axes or y not in axes:
            continue
        if axes.count(x) + axes.count(y) > 2:
            raise ValueError(f"its header {row} names {x} or {y} twice; keep one column of each")
        notes = {word for axis in (x, y) for word in words[axes.index(axis)][1:]}
        if notes & _OTHER_UNITS:
            raise ValueError(f"its header {row} gives other units; convert to metres or degrees")
        units = "degrees" if x == "lon" else next((_UNITS[w] for w in _UNITS if w in notes), None)
        return _Layout(axes.index(x), axes.index(y), units, tuple(row))
    return None


def _bare_layout(body: list[Row]) -> _Layout:
    widths = {len(list(itertools.dropwhile(lambda field: not field, row[::-1]))) for _, row in body}
    first = [row[0] for _, row in body]
    counts = all(map(str.isdecimal, first)) and set(np.diff(list(map(float, first)))) == {1}
    if widths != {2} and (widths != {3} or counts):
        raise ValueError(
            "it has no header to say which columns are coordinates; add one, such as x,y or lon,lat"
        )
    return _Layout(0, 1)


def _coordinates(body: list[Row], layout: _Layout, delimiter: str) -> np.ndarray:
    fields = []
    for number, row in body:
        for column in (layout.x, layout.y):
            field = row[column].removesuffix("°") if column < len(row) else ""
            if not _NUMBER.fullmatch(field) or not np.isfinite(float(field.replace(",", "."))):
                raise ValueError(
                    f"line {number}, column {column + 1} holds {field!r:.40}; "
                    "write a plain number, with no unit or thousands separator"
                )
            fields.append((number, field))
    commas, points = ([f for f in fields if mark in f[1]] for mark in ",.")
    # Semicolons come with decimal commas, so there a point may group thousands, and the reverse.
    foreign = points if delimiter == ";" else commas
    grouped = foreign and all(_GROUPED.fullmatch(field) for _, field in foreign)
    if (commas and points) or (grouped and len(foreign) < len(fields)):
        number, field = foreign[0]
        raise ValueError(
            f"line {number} holds {field!r}, which may have a thousands separator; "
            "write every number with the same decimal mark and no grouping"
        )
    return np.array([float(field.replace(",", ".")) for _, field in fields]).reshape(-1, 2)


def _longitude_first(points: np.ndarray) -> np.ndarray:
    beyond_poles = np.abs(points).max(axis=0) > 90
    if not beyond_poles.any():
        raise ValueError("either column could be the latitude; add the header lon,lat or lat,lon")
    return points if beyond_poles[0] else points[:, ::-1]
