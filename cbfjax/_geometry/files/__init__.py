"""Read a region file as an area in metres."""

from pathlib import Path

from ..frame import Frame
from ..outline import tidy
from .drawing import Drawing, could_be_degrees, projected
from .geojson import read_geojson
from .table import read_table
from .text import parse_json, read_text
from .wkt import read_wkt

_UNITS = {None: None, "degrees": "degrees", "metres": "metres", "meters": "metres"}
_SUFFIXES = (".geojson", ".json", ".plan", ".wkt", ".csv", ".tsv", ".txt", ".yaml", ".yml")


def read(path: Path, units: str | None, frame: Frame | None) -> tuple[Drawing, Frame | None]:
    if not isinstance(units, str | None) or units not in _UNITS:
        raise ValueError(f'units must be "degrees" or "metres"; got {units!r}')
    if not path.is_file():
        raise FileNotFoundError(f"there is no region file at {path}; check the path")
    try:
        return _in_metres(_parse(path, _UNITS[units]), _UNITS[units], frame)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _parse(path: Path, units: str | None) -> Drawing:
    suffix = path.suffix.lower()
    if suffix not in _SUFFIXES:
        raise ValueError(
            f"the name must end in one of {', '.join(_SUFFIXES)}; for a ROS map, give its YAML file"
        )
    text = read_text(path)
    if suffix in (".yaml", ".yml"):
        from .occupancy import read_occupancy

        return read_occupancy(text, path.parent)
    if suffix in (".geojson", ".json", ".plan"):
        document = parse_json(text)
        if suffix != ".plan" and "geoFence" not in document:
            return read_geojson(document, units)
        from .plan import read_plan

        return read_plan(document)
    if suffix == ".wkt" or text.lstrip()[:12].upper().startswith(
        ("POLYGON (", "POLYGON(", "MULTIPOLYGON", "SRID=")
    ):
        return read_wkt(text)
    return read_table(text, units)


def _in_metres(
    drawing: Drawing, units: str | None, frame: Frame | None
) -> tuple[Drawing, Frame | None]:
    shape = drawing.shape
    if shape.area == 0:
        raise ValueError("the region is empty: its keep-outs cover all of it")
    if units and drawing.units and units != drawing.units:
        raise ValueError(f'it says that it holds {drawing.units}; leave out units="{units}"')
    units = units or drawing.units
    if units is None and could_be_degrees(shape):
        raise ValueError(
            "it does not say whether it holds degrees or metres, and it could be either; "
            'pass units="degrees" (longitude, latitude) or units="metres"'
        )
    if units == "degrees":
        shape, frame = projected(shape, frame)
    return Drawing(tidy(shape), "metres", drawing.pixels), frame
