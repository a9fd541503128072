"""A file as a table of cells: read it, and cover what it allows or tile what it forbids."""

from collections.abc import Collection
from pathlib import Path

from . import files, outline
from .arguments import as_distance, as_floats
from .cells.covering import built, covered_file, tiled
from .cells.table import CellTable
from .fields import Source
from .files.drawing import Options
from .frame import Frame
from .pixels import Pixels

_UNITS = {None: None, "degrees": "degrees", "metres": "metres", "meters": "metres"}


def loaded(path: Path, options: Options, progress: bool) -> tuple[CellTable, Frame | None]:
    options = _checked(options)
    found, radius, smooth = files.read(path, options), options.radius, options.smooth
    area, frame, slack = (found, options.frame, 0.0) if isinstance(found, Pixels) else found
    pixels, movable = isinstance(area, Pixels), bool(options.keep_out) or options.crs is not None
    like = Source(b"", pixels=pixels, depth=options.margin, slack=float(slack))
    like = like._replace(loaded=True, movable=movable)
    try:
        if smooth is not None and (options.keep_out or not pixels):
            raise ValueError("smooth= is for the free space of a ROS map; leave it out")
        if options.keep_out:
            shape = area.outline() if isinstance(area, Pixels) else area
            return built(*tiled(outline.grown(shape, radius), like)), frame
        cause = f"a robot of radius {radius:g} fits nowhere in it" if radius else "it has no area"
        return built(*covered_file(area, like, radius, smooth, progress), cause), frame
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _checked(options: Options) -> Options:
    for name, value in (("keep_out", options.keep_out), ("block_unknown", options.block_unknown)):
        if value not in (True, False, None):
            raise ValueError(f"{name} must be True or False; got {value!r}")
    if not isinstance(options.units, str | None) or options.units not in _UNITS:
        raise ValueError(f'units must be "degrees" or "metres"; got {options.units!r}')
    if options.units and options.crs is not None:
        raise ValueError("crs= already gives the units; leave out units=")
    band = None if options.heights is None else as_floats("heights", options.heights)
    if band is not None and (band.shape != (2,) or band[0] > band[1]):
        raise ValueError(
            f"heights must be (floor, ceiling) in metres above ground; got {options.heights!r}"
        )
    return options._replace(
        units=_UNITS[options.units],
        margin=float(as_distance("margin", options.margin)),
        radius=float(as_distance("radius", options.radius)),
        crs=None if options.crs is None else str(options.crs),
        heights=None if band is None else tuple(band.tolist()),
        smooth=None if options.smooth is None else float(as_distance("smooth", options.smooth)),
        allow=_patterns("allow", options.allow),
        forbid=_patterns("forbid", options.forbid),
        ignore=_patterns("ignore", options.ignore),
    )


def _patterns(name: str, value: str | Collection[str]) -> tuple[str, ...]:
    patterns: Collection = value if isinstance(value, list | tuple | set) else [value]
    if not all(isinstance(pattern, str) for pattern in patterns):
        raise ValueError(f'{name} must be a "name", a "key=value" or a list of them; got {value!r}')
    return tuple(patterns)
