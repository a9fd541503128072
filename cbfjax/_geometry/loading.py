"""A file as a table of cells: read it, and cover what it allows or tile what it forbids."""

from pathlib import Path
from typing import Any

from . import arguments, files, outline
from .cells.covering import built, covered_file, tiled
from .cells.table import Table
from .fields import Source
from .files.drawing import Options
from .frame import Frame
from .pixels import Pixels


def loaded(
    path: Path,
    options: Options,
    frame: Frame | None,
    margin: Any,
    radius: Any,
    smooth: Any,
    progress: bool,
) -> tuple[Table, Frame | None]:
    options = _checked(options)
    margin, radius = (
        float(arguments.as_distance(*pair)) for pair in (("margin", margin), ("radius", radius))
    )
    smooth = None if smooth is None else float(arguments.as_distance("smooth", smooth))
    found = files.read(path, options, frame)
    area, frame, slack = (found, frame, 0.0) if isinstance(found, Pixels) else found
    movable = bool(options.keep_out) or options.crs is not None
    like = Source(b"", depth=margin, slack=float(slack), loaded=True, movable=movable)
    try:
        if smooth is not None and (options.keep_out or not isinstance(area, Pixels)):
            raise ValueError("smooth= is for the free space of a ROS map; leave it out")
        if options.keep_out:
            shape = area.outline() if isinstance(area, Pixels) else area
            like = like._replace(pixels=isinstance(area, Pixels))
            return built(*tiled(outline.grown(shape, radius), like)), frame
        cause = f"a robot of radius {radius:g} fits nowhere in it" if radius else "it has no area"
        return built(*covered_file(area, like, radius, smooth, progress), cause), frame
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _checked(options: Options) -> Options:
    for name, value in (("keep_out", options.keep_out), ("block_unknown", options.block_unknown)):
        if value not in (True, False, None):
            raise ValueError(f"{name} must be True or False; got {value!r}")
    if options.crs is not None:
        options = options._replace(crs=str(options.crs))
    if options.heights is None:
        return options
    band = arguments.as_floats("heights", options.heights)
    if band.shape != (2,) or band[0] > band[1]:
        raise ValueError(
            f"heights must be (floor, ceiling) in metres above ground; got {options.heights!r}"
        )
    return options._replace(heights=(float(band[0]), float(band[1])))
