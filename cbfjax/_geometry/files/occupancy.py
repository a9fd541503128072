"""ROS occupancy maps: a YAML file that names an image. Only wholly free pixels are allowed."""

from pathlib import Path
from typing import Any

import numpy as np
import shapely
import yaml
from PIL import Image

from ..outline import check_vertex_count, tidy
from .drawing import Drawing

MAX_PIXELS = 8192**2


def read_occupancy(text: str, folder: Path) -> Drawing:
    try:
        settings = yaml.safe_load(text.expandtabs(2))
    except (yaml.YAMLError, RecursionError) as error:
        raise ValueError(f"it is not valid YAML: {error}") from None
    if not isinstance(settings, dict) or not isinstance(settings.get("image"), str):
        raise ValueError("it has no 'image'; a ROS map names its image file, as in image: map.pgm")
    resolution = _number("resolution", settings.get("resolution"))
    if resolution <= 0:
        raise ValueError(f"'resolution' must be positive metres a pixel; got {resolution:g}")
    origin = settings.get("origin")
    if not isinstance(origin, list) or len(origin) != 3:
        raise ValueError(f"'origin' must be [x, y, yaw]; got {origin!r:.60}")
    x, y, yaw = (_number("origin", value) for value in origin)
    free = _free_pixels(folder / settings["image"].replace("\\", "/"), settings)
    turn = resolution * np.array([[np.cos(yaw), np.sin(yaw)], [-np.sin(yaw), np.cos(yaw)]])
    # The origin is the outer corner of the bottom left pixel, and images start at the top.
    shape = shapely.transform(_outline(free[::-1]), lambda points: points @ turn + [x, y])
    return Drawing(shape, "metres", pixels=True)


def _number(key: str, value: Any) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = np.nan
    if not np.isfinite(number):
        found = "it is missing" if value is None else f"found {value!r:.60}"
        raise ValueError(f"{key!r} must be a number with a decimal point, but {found}")
    return number


def _free_pixels(path: Path, settings: dict[str, Any]) -> np.ndarray:
    mode, negate = str(settings.get("mode", "trinary")).lower(), settings.get("negate")
    negate = {"0": False, "false": False, "1": True, "true": True}.get(str(negate).lower())
    if negate is None:
        raise ValueError(f"'negate' must be 0 or 1; got {settings.get('negate')!r:.60}")
    if mode not in ("trinary", "scale", "raw") or (mode == "raw" and negate):
        raise ValueError(f"'mode' must be trinary, scale, or raw with negate: 0; got {mode!r}")
    free, occupied = (_number(key, settings.get(key)) for key in ("free_thresh", "occupied_thresh"))
    if not 0 <= free <= occupied <= 1:
        raise ValueError(
            f"it needs 0 <= free_thresh <= occupied_thresh <= 1; got {free:g} and {occupied:g}"
        )
    levels, white, opaque = _grey_levels(path)
    shades = np.arange(white + 1)
    occupancy = (shades if negate else white - shades) / white
    pixels = (shades == 0 if mode == "raw" else occupancy < free)[levels] & opaque
    if not pixels.any():
        raise ValueError(f"no pixel of {path.name} is free; check negate and free_thresh")
    return pixels


def _grey_levels(path: Path) -> tuple[np.ndarray, int, np.ndarray]:
    """Each pixel's brightness, the brightness of white, and whether the pixel is opaque."""
    if not path.is_file():
        raise FileNotFoundError(f"the map's image {path} is missing; put it beside the YAML file")
    try:
        with Image.open(path) as image:
            if image.width * image.height > MAX_PIXELS:
                raise ValueError(f"it has more than {MAX_PIXELS:,} pixels; crop it")
            if image.mode.startswith("I"):
                return np.asarray(image).clip(0, 65535), 65535, np.array(True)
            colours = np.asarray(image.convert("RGBA"))
    except (OSError, ValueError, Image.DecompressionBombError) as error:
        raise ValueError(f"its image {path.name} cannot be read: {error}") from None
    return colours[..., :3].sum(axis=-1, dtype=np.uint16), 3 * 255, colours[..., 3] == 255


def _outline(free: np.ndarray) -> shapely.Geometry:
    """The union of the free pixels, in pixel units."""
    padded = np.pad(free, 1)
    changes = padded[:, 1:] != padded[:, :-1]
    check_vertex_count(int(np.count_nonzero(changes[1:] != changes[:-1])))
    rows, columns = np.nonzero(changes[1:-1])
    runs = shapely.box(columns[::2], rows[::2], columns[1::2], rows[::2] + 1)
    return tidy(shapely.union_all(runs))
