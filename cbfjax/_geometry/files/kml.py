"""KML, and KMZ archives of it."""

import re
import zipfile
import zlib
from collections.abc import Collection
from pathlib import Path
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from .drawing import Drawing, Zone, described
from .geojson import add_shapes
from .text import check_size, decoded

_WITHOUT_AREA = ("Model", "Track", "GroundOverlay", "PhotoOverlay")


def read_kmz(path: Path) -> Drawing:
    drawing = Drawing("degrees")
    try:
        with zipfile.ZipFile(path) as archive:
            members = [
                member
                for member in archive.infolist()
                if member.filename.lower().endswith(".kml") and "__MACOSX" not in member.filename
            ]
            check_size(sum(member.file_size for member in members))
            for member in members:
                root = _parse(decoded(archive.read(member)))
                _visit(drawing, root, Zone(member.filename, []), [m.filename for m in members])
    except (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError) as error:
        raise ValueError(f"it is not a KMZ archive that can be opened: {error}") from None
    return drawing


def read_kml(text: str) -> Drawing:
    drawing = Drawing("degrees")
    _visit(drawing, _parse(text), Zone("the shape", []), ())
    return drawing


def _parse(text: str) -> Element:
    """Without namespaces, which differ between versions and are often left undeclared."""
    if "<!ENTITY" in text:
        raise ValueError("it declares XML entities, which KML has no use for; remove them")
    parser, builder = expat.ParserCreate("utf-8"), TreeBuilder()
    parser.StartElementHandler = lambda tag, attributes: builder.start(
        tag.split(":")[-1], attributes
    )
    parser.EndElementHandler = lambda tag: builder.end(tag.split(":")[-1])
    parser.CharacterDataHandler = builder.data
    try:
        parser.Parse(text.strip().encode(), True)
    except expat.ExpatError as error:
        raise ValueError(f"it is not valid XML: {error}") from None
    return builder.close()


def _visit(drawing: Drawing, node: Element, zone: Zone, included: Collection[str]) -> None:
    before = len(drawing.zones) + len(drawing.skipped)
    if node.tag == "Placemark":
        data = {item.get("name", ""): item.findtext("value") for item in node.iter("Data")}
        data |= {item.get("name", ""): item.text for item in node.iter("SimpleData")}
        zone = described(f"placemark {before}", data | {"name": node.findtext("name")})
    if node.tag in ("Polygon", "LinearRing", "LineString", "Point"):
        _add_shape(drawing, node, zone)
    elif node.tag == "NetworkLink":
        target = node.findtext(".//href", "").strip()
        if target not in included:
            drawing.skipped.append(f"the link to {target!r:.80}, which is not followed")
    elif node.tag in _WITHOUT_AREA:
        drawing.skipped.append(f"the {node.tag} {node.findtext('name', zone.name):.40}")
    else:
        for child in node:
            _visit(drawing, child, zone, included)
    if node.tag == "Placemark" and before == len(drawing.zones) + len(drawing.skipped):
        drawing.skipped.append(f"{zone.name}, which is empty")


def _add_shape(drawing: Drawing, node: Element, zone: Zone) -> None:
    rings = [_points(zone.name, ring) for ring in node.iter("coordinates")] or [[]]
    top = max((point[2] for ring in rings for point in ring if len(point) > 2), default=0)
    mode = node.findtext("altitudeMode", "clamp").strip()
    if top and not mode.startswith("clamp"):
        zone = zone._replace(limits=f"altitude {top:g} m, {mode:.20}")
    coordinates: list = rings[0]
    if node.tag == "Polygon":
        outer, inner = (
            [_points(zone.name, ring) for ring in node.findall(f"{side}BoundaryIs//coordinates")]
            for side in ("outer", "inner")
        )
        if len(outer) != 1 or len(outer + inner) != len(rings):
            raise ValueError(f"{zone.name} needs one outerBoundaryIs, and holes in innerBoundaryIs")
        coordinates = outer + inner
    elif node.tag == "LinearRing":
        coordinates = rings
    kind = {"LinearRing": "Polygon", "Point": "MultiPoint"}.get(node.tag, node.tag)
    add_shapes(drawing, {"type": kind, "coordinates": coordinates}, zone)


def _points(name: str, node: Element) -> list[list[float]]:
    points = []
    for word in re.sub(r", ", ",", " ".join((node.text or "").split()).replace(" ,", ",")).split():
        try:
            points.append([float(number) for number in word.split(",")])
        except ValueError:
            points.append([])
        if len(points[-1]) not in (2, 3):
            raise ValueError(f"{name} has the vertex {word!r:.60}; write lon,lat or lon,lat,height")
    return points
