"""The files and Python functions that a scenario refers to."""

import contextlib
import importlib
import importlib.util
import sys
from importlib import metadata
from pathlib import Path
from typing import Any

# A prefix names the robot files that an installed package holds: its name, and their folder in it.
_PREFIXES = {
    "frax": "frax/assets",
    "example-robot-data": "cmeel.prefix/share/example-robot-data/robots",
    "gymnasium": "gymnasium/envs/mujoco/assets",
}


def installed_file(name: str) -> Path | None:
    """The file that a name such as "frax:iiwa/iiwa14.urdf" means, if it has such a prefix."""
    package, colon, rest = name.partition(":")
    if not colon or package not in _PREFIXES:
        return None
    try:
        return Path(str(metadata.distribution(package).locate_file(_PREFIXES[package])), rest)
    except metadata.PackageNotFoundError:
        raise ImportError(f"{name} is a file of {package}. Run: pip install {package}") from None


class Sources:
    """Finds things relative to the scenario, and remembers the files for its fingerprint."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.files: list[Path] = []
        # Without those that these in turn refer to.
        self.named: list[Path] = []

    def file(self, name: str) -> Path:
        path = installed_file(name) or self.folder / name
        if not path.is_file():
            raise ValueError(f"There is no file {path}. Paths are relative to the scenario.")
        self.files.append(path)
        self.named.append(path)
        return path

    def function(self, reference: str) -> Any:
        """The object named by "module:function"."""
        module_name, _, name = reference.partition(":")
        if not module_name or not name:
            raise ValueError(f'A function is written "module:function", got {reference!r}.')
        try:
            module = self._import(module_name.removesuffix(".py"))
            found = getattr(module, name)
        except Exception as error:  # the user's module can raise anything
            raise ValueError(
                f"Could not load {reference!r} ({type(error).__name__}: {error}). The module must "
                "be beside the scenario, in the working folder, or installed."
            ) from error
        if getattr(module, "__file__", None):
            self.files.append(Path(module.__file__))
            self.named.append(self.files[-1])
        return found

    def _import(self, name: str) -> Any:
        with contextlib.ExitStack() as cleanup:
            for folder in (str(Path.cwd()), str(self.folder)):
                sys.path.insert(0, folder)
                cleanup.callback(sys.path.remove, folder)
            importlib.invalidate_caches()
            beside = self.folder / f"{name}.py"
            loaded = getattr(sys.modules.get(name), "__file__", None)
            if not beside.is_file() or name not in sys.modules or loaded == str(beside):
                return importlib.import_module(name)
            # Another module of this name is loaded, perhaps from another scenario's folder.
            spec = importlib.util.spec_from_file_location(name, beside)
            assert spec is not None and spec.loader is not None
            module = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
            return module
