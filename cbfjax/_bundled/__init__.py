"""The scenarios that ship with the package. Listing them needs no JAX."""

from pathlib import Path

_FOLDER = Path(__file__).parent
TEMPLATE = _FOLDER / "template.toml"


def bundled() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_FOLDER.glob("*.toml")) if path != TEMPLATE}
