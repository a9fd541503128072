"""ROS occupancy maps: a YAML file that names an image, read as Nav2's map server reads it."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from PIL import Image

from ..pixels import Pixels
from .drawing import Options
from .text import read_text

MAX_PIXELS = 8192**2
# What map savers write for a place that was never seen.
_UNEXPLORED = 205


def read_settings(path: Path) -> dict[str, Any]:
    try:
        settings = yaml.safe_load(read_text(path).expandtabs(2))
    except yaml.YAMLError as error:
        raise ValueError(f"it is not valid YAML: {error}") from None
    if not isinstance(settings, dict) or not isinstance(settings.get("image"), str):
        raise ValueError("it has no 'image'; a ROS map names its image file, as in image: map.pgm")
    return settings | {"image": path.parent / settings["image"].replace("\\", "/")}


def read_occupancy(path: Path, options: Options, notes: list[str]) -> Pixels:
    """The free pixels, or for a keep-out the occupied ones."""
    if options.units == "degrees" or options.crs is not None:
        raise ValueError(
            "it says that it holds metres from its own origin; leave out units= and crs="
        )
    if options.allow or options.forbid or options.ignore:
        raise ValueError("it has pixels and no zones; leave out allow=, forbid= and ignore=")
    settings = read_settings(path)
    return _placed(settings, lambda: _chosen(settings, options, notes))


def read_values(path: Path) -> Pixels:
    """What a map server publishes for each pixel: from 0 to 100, or −1 if it is unknown."""
    settings = read_settings(path)

    def values() -> np.ndarray:
        (by_grey, raw), (greys, opaque) = _meanings(settings), _greys(settings["image"])
        return np.where(opaque | raw, np.rint(by_grey).astype(np.int8)[greys], np.int8(-1))

    return _placed(settings, values)


def _placed(settings: dict[str, Any], image: Callable[[], np.ndarray]) -> Pixels:
    resolution = _number("resolution", settings.get("resolution"))
    if resolution <= 0:
        raise ValueError(f"'resolution' must be positive metres a pixel; got {resolution:g}")
    origin = settings.get("origin")
    if not isinstance(origin, list) or len(origin) != 3:
        raise ValueError(f"'origin' must be [x, y, yaw]; got {origin!r:.60}")
    x, y, yaw = (_number("origin", value) for value in origin)
    # The origin is the outer corner of the bottom left pixel, and images start at the top.
    return Pixels(image()[::-1], resolution, (x, y), yaw)


def _chosen(settings: dict[str, Any], options: Options, notes: list[str]) -> np.ndarray:
    (values, raw), name = _meanings(settings), settings["image"].name
    free, occupied = values == 0, values == 100
    greys, opaque = _greys(settings["image"])
    opaque = opaque | raw
    doubtful = bool(free[_UNEXPLORED] and not free[0])
    free[_UNEXPLORED] &= not (doubtful and options.block_unknown)
    if options.keep_out:
        lethal, rest = occupied[greys] & opaque, ~(free[greys] & opaque)
        if (count := np.count_nonzero(rest & ~lethal)) and options.block_unknown is None:
            notes.append(
                f"{count:,} grey or transparent pixels are neither free nor occupied, and as in "
                "Nav2 they are no keep-out; pass block_unknown=True to forbid them, or False"
            )
        chosen = rest if options.block_unknown else lethal
    else:
        chosen = free[greys] & opaque
        if doubtful and options.block_unknown is None and (chosen & (greys == _UNEXPLORED)).any():
            notes.append(
                f"its free_thresh makes the grey {_UNEXPLORED} of unexplored space free; "
                "pass block_unknown=True to treat that grey as unknown, or False to keep it"
            )
    if not chosen.any():
        wanted = "occupied" if options.keep_out else "free"
        raise ValueError(f"no pixel of {name} is {wanted}; check negate and {wanted}_thresh")
    return chosen


def _number(key: str, value: Any) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = np.nan
    if not np.isfinite(number):
        found = "it is missing" if value is None else f"found {value!r:.60}"
        raise ValueError(f"{key!r} must be a number with a decimal point, but {found}")
    return number


def _meanings(settings: dict[str, Any]) -> tuple[np.ndarray, bool]:
    """The value of each of the 256 greys, and whether the mode is raw.

    It is 0 for a free one, 100 for an occupied one, and −1 if it is unknown. It is not rounded.
    """
    mode, negate = str(settings.get("mode", "trinary")).lower(), settings.get("negate")
    negate = {"0": False, "false": False, "1": True, "true": True}.get(str(negate).lower())
    if negate is None:
        raise ValueError(f"'negate' must be 0 or 1; got {settings.get('negate')!r:.60}")
    if mode not in ("trinary", "scale", "raw"):
        raise ValueError(f"'mode' must be trinary, scale or raw; got {mode!r:.60}")
    low, high = (_number(key, settings.get(key)) for key in ("free_thresh", "occupied_thresh"))
    if not 0 <= low <= high <= 1:
        raise ValueError(
            f"it needs 0 <= free_thresh <= occupied_thresh <= 1; got {low:g} and {high:g}"
        )
    greys = np.arange(256, dtype=np.float32)
    if mode == "raw":
        return np.where(greys <= 100, greys, -1), True
    # Single precision decides a grey that lies on a threshold.
    occupancy = greys / 255 if negate else 1 - greys / 255
    scaled = np.clip(100 * (occupancy - low) / max(high - low, 1e-9), 1e-3, 100 - 1e-3)
    between = np.where(occupancy >= np.float32(high), 100, scaled if mode == "scale" else -1)
    return np.where(occupancy <= np.float32(low), 0, between), False


def _greys(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's luma from 0 to 255, and whether the pixel is opaque."""
    if not path.is_file():
        raise FileNotFoundError(f"the map's image {path} is missing; put it beside the YAML file")
    try:
        quiet = warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning)
        with quiet, Image.open(path) as image:
            if image.width * image.height > MAX_PIXELS:
                raise ValueError(f"it has more than {MAX_PIXELS:,} pixels; crop it")
            if image.mode.startswith("I"):
                levels = np.asarray(image)
                greys = (levels.clip(0, 65535).astype(np.uint32) + 128) // 257
                return greys.astype(np.uint8), levels != image.info.get("transparency", -1)
            if not image.has_transparency_data:
                return np.asarray(image.convert("L")), np.array(True)
            colours = image.convert("RGBA")
            return np.asarray(colours.convert("L")), np.asarray(colours.getchannel("A")) == 255
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise ValueError(f"its image {path.name} cannot be read: {error}") from None
