"""Where a body's spheres are kept between processes, since to fit them takes seconds."""

import dataclasses
import hashlib
from pathlib import Path

import jax
import numpy as np
import scipy

from .._cache import private_folder
from .._memo import Entry
from .description import Description, Shape

Shapes = tuple[tuple[int, tuple[Shape, ...]], ...]  # for each link that is fitted, by its number

# Read on import, so that it is the code that runs, even if the package is upgraded meanwhile.
_CODE = [
    hashlib.sha256(path.read_bytes()).hexdigest()
    for path in sorted(Path(__file__).parent.glob("*.py"))
]


def kept_fit(description: Description, shapes: Shapes) -> Entry | None:
    """The key is the content, with no path or date in it. None if nothing may be kept."""
    is_on = jax.config.values["jax_enable_compilation_cache"]
    if not is_on or not _CODE or not (folder := private_folder("bodies")):
        return None
    # Of a link that has its own spheres, only the masks are read.
    links = tuple(
        link._replace(shapes=tuple(Shape(mask=getattr(s, "mask", (1, 1))) for s in link.shapes))
        for link in description.links
    )
    bare = dataclasses.replace(
        description, links=links, actuators=None, tendons=(), scenery=(), sites=(), includes=()
    )
    key = repr((_CODE, np.__version__, scipy.__version__, bare, shapes))
    return Entry(folder / hashlib.sha256(key.encode()).hexdigest()[:40])
