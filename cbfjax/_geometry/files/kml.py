"""KML, and KMZ archives of it."""

import posixpath
import re
import zipfile
import zlib
from pathlib import Path
from urllib.parse import unquote
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from .drawing import Drawing, Zone
from .geojson import add_shapes
from .labels import described
from .text import check_size, decoded

_WITHOUT_AREA = ("Model", "Track", "GroundOverlay", "PhotoOverlay")
_UNFOLLOWED = "the link to {!r:.80}, which is not followed"
_LOOSE = Zone("the shape", [])


def read_kmz(path: Path) -> Drawing:
    """As in Google Earth: the main file, and those of the archive that it links to."""
    drawing = Drawing("degrees", geodesic=True)
    try:
        with zipfile.ZipFile(path) as archive:
            members = {
                posixpath.normpath(member.filename.replace("\\", "/")): member
                for member in archive.infolist()
                if member.filename.lower().endswith(".kml") and "__MACOSX" not in member.filename
            }
            check_size(sum(member.file_size for member in members.values()))
            linked = sorted(members, key=lambda name: (name.count("/"), name != "doc.kml"))[:1]
            for name in linked:
                for link in _visit(drawing, _parse(decoded(archive.read(members[name])))):
                    target = posixpath.normpath(posixpath.join(posixpath.dirname(name), link))
                    if target not in members:
                        drawing.skipped.append(_UNFOLLOWED.format(link))
                    elif target not in linked:
                        linked.append(target)
    except (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError) as error:
        raise ValueError(f"it is not a KMZ archive that can be opened: {error}") from None
    drawing.skipped += [f"{n!r:.80}, which nothing links to" for n in members if n not in linked]
    return drawing


def read_kml(text: str) -> Drawing:
    drawing = Drawing("degrees", geodesic=True)
    links = _visit(drawing, _parse(text))
    drawing.skipped += map(_UNFOLLOWED.format, links)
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


def _visit(drawing: Drawing, node: Element, zone: Zone = _LOOSE) -> list[str]:
    """Adds the shapes under the node, and returns its links."""
    before, links = len(drawing.zones) + len(drawing.skipped), []
    if node.tag == "Folder" and (folder := node.findtext("name", "").strip()):
        zone = zone._replace(labels=(f"folder={folder}", *zone.labels))
    if node.tag == "Placemark":
        data = {key: node.findtext(key) for key in ("description", "styleUrl")}
        data |= {item.get("name", ""): item.findtext("value") for item in node.iter("Data")}
        data |= {item.get("name", ""): item.text for item in node.iter("SimpleData")}
        own = described(f"placemark {before}", data | {"name": node.findtext("name")})
        zone = own._replace(labels=own.labels + zone.labels)
    if node.tag in ("Polygon", "LinearRing", "LineString", "Point"):
        _add_shape(drawing, node, zone)
    elif node.tag == "NetworkLink":
        links = [unquote(node.findtext(".//href", "").strip()).replace("\\", "/")]
    elif node.tag in _WITHOUT_AREA:
        drawing.skipped.append(f"the {node.tag} {node.findtext('name', zone.name):.40}")
    else:
        links = [link for child in node for link in _visit(drawing, child, zone)]
    added = len(drawing.zones) + len(drawing.skipped) + len(links) - before
    if node.tag == "Placemark" and not added:
        drawing.skipped.append(f"{zone.name}, which is empty")
    return links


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
