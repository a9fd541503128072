"""XML as people save it, xacro, and the ROS packages that both refer to."""

import codecs
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from unittest import mock
from xml.dom import minidom
from xml.etree import ElementTree

from .._extras import import_extra

_MOST_BYTES = 8 * 2**20
_XACRO = r"^\{.*xacro.*\}"  # the namespace, as ElementTree writes it before a name

Packages = Mapping[str, str | os.PathLike[str]]


def check_size(path: Path) -> None:
    if path.stat().st_size > _MOST_BYTES:
        raise ValueError(f"{path} is larger than the limit of {_MOST_BYTES >> 20} MB.")


def read_expanded(
    path: Path, arguments: Mapping[str, object], packages: Packages
) -> tuple[ElementTree.Element, list[Path] | None]:
    """A URDF or an SRDF, and the files that its macros included: None if it has no macros."""
    root = _without_default_namespace(read_xml(path))
    if path.suffix == ".xacro" or any(re.match(_XACRO, element.tag) for element in root.iter()):
        return _expand_xacro(root, path, arguments, packages)
    return root, None


def read_xml(path: Path) -> ElementTree.Element:
    check_size(path)
    data = path.read_bytes()
    try:
        # An editor that changes the encoding leaves the declaration as it was.
        if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF8)):
            text = data.decode("utf-8-sig" if data.startswith(codecs.BOM_UTF8) else "utf-16")
            return ElementTree.fromstring(text.strip(" \t\r\n\x1a\ufeff"))
        return ElementTree.fromstring(data.lstrip(b" \t\r\n").removesuffix(b"\x1a"))
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise ValueError(f"{path} is not valid XML: {error}. Save it as UTF-8.") from None


def _without_default_namespace(root: ElementTree.Element) -> ElementTree.Element:
    prefix = root.tag[: root.tag.rfind("}") + 1]
    for element in root.iter():
        element.tag = element.tag.removeprefix(prefix)
    return root


def _expand_xacro(
    root: ElementTree.Element, path: Path, arguments: Mapping[str, object], packages: Packages
) -> tuple[ElementTree.Element, list[Path]]:
    """The document with its macros expanded, and the files that it included."""
    finder = import_extra("xacrodoc", "urdf").packages
    xacro = import_extra("xacro", "urdf")

    def find(name: str) -> str:
        return str(find_package(name, path, packages) or finder.get_path(name))

    for element in root.iter():  # xacro goes by the prefix, which parsing has dropped
        element.tag = re.sub(_XACRO, "xacro:", element.tag)
        element.attrib = {re.sub(_XACRO, "xacro:", k): v for k, v in element.items()}
    root.set("xmlns:xacro", "http://www.ros.org/wiki/xacro")
    words = {k: str(v).lower() if isinstance(v, bool) else str(v) for k, v in arguments.items()}
    document, included = minidom.parseString(ElementTree.tostring(root)), list[str]()
    try:
        # xacro keeps its state in globals. Other users of it must not see ours.
        with (
            mock.patch.object(xacro.substitution_args, "_eval_find", find),
            mock.patch.object(xacro, "all_includes", included),
        ):
            xacro.init_stacks(str(path.resolve()))
            xacro.process_doc(document, mappings=words)
    except Exception as error:  # a macro's expression can raise anything
        raise ValueError(
            f"{path}: xacro failed ({type(error).__name__}: {error}). Give its arguments as "
            "arguments={name: value}, and a package's folder as packages={name: folder}."
        ) from error
    expanded = ElementTree.fromstring(document.toxml())
    return _without_default_namespace(expanded), [*map(Path, included)]


def find_package(name: str, near: Path, packages: Packages) -> Path | None:
    if name in packages:
        return Path(packages[name]).resolve()
    return next((folder for folder in _candidates(name, near) if folder.is_dir()), None)


def _candidates(name: str, near: Path) -> Iterator[Path]:
    above = near.resolve().parents
    for folder in above:
        manifest = folder / "package.xml"
        declared = manifest.read_text(errors="replace") if manifest.is_file() else ""
        if folder.name == name or re.search(rf"<name>\s*{re.escape(name)}\s*</name>", declared):
            yield folder
    yield from (folder / name for folder in above)
    for variable, inside in ("ROS_PACKAGE_PATH", ""), ("AMENT_PREFIX_PATH", "share"):
        for folder in map(Path, filter(None, os.environ.get(variable, "").split(os.pathsep))):
            yield folder if folder.name == name else folder / inside / name
