"""An output folder: it belongs to one scenario, and holds a job's progress."""

from pathlib import Path

from .. import __version__
from .._evaluate.tally import Tally
from .files import read_json, write_json
from .identity import Identity, difference

_OWNER, _PROGRESS = "scenario.json", "progress.json"


def claim(folder: Path, name: str, identity: Identity, seed: int, precision: str) -> None:
    """Make `folder` this scenario's, unless it already holds something else."""
    folder.mkdir(parents=True, exist_ok=True)
    if (folder / _OWNER).exists():
        owner = read_json(folder / _OWNER, "folder")
        reason = difference(identity, owner, folder / "report.html")
        setting = str(owner.get("fingerprint")).split()[1:]
        if reason is None and setting != [str(seed), precision]:
            reason = (
                f"this scenario with the seed {' in '.join(setting)}, not {seed} in {precision}"
            )
        if reason is not None:
            raise ValueError(
                f"{folder} holds results (from {owner.get('name')!r}) of {reason}. "
                "Choose another --out folder."
            )
        return
    outputs = {".json", ".html", ".png", ".csv", ".npz"}
    if found := sorted(path.name for path in folder.iterdir() if path.suffix in outputs):
        raise ValueError(
            f"{folder} holds files that are not from this scenario, such as {found[0]}. "
            "Choose a new or empty --out folder."
        )
    owner = {"name": name, "fingerprint": f"{identity.fingerprints[0]} {seed} {precision}"}
    parts = {"tables": identity.tables, "files": identity.files, "arrays": identity.arrays}
    write_json(folder / _OWNER, "folder", owner | {"release": __version__} | parts)


def read_progress(folder: Path, runs: int, per_run: bool) -> Tally:
    """What an earlier job in this folder had done."""
    if not (folder / _PROGRESS).exists():
        return Tally.empty()
    data = read_json(folder / _PROGRESS, "progress")
    try:
        tally, had_per_run = Tally.from_json(data), data["per_run"]
    except (AttributeError, KeyError, TypeError, ValueError):
        raise ValueError(f"{folder / _PROGRESS} is damaged. Delete it to start again.") from None
    if tally.runs > runs:
        raise ValueError(f"{folder} already holds {tally.runs} runs. Ask for at least that many.")
    if had_per_run != per_run:
        started = "with" if had_per_run else "without"
        raise ValueError(f"The job in {folder} was started {started} --per-run. Do the same now.")
    return tally


def write_progress(folder: Path, tally: Tally, per_run: bool) -> None:
    write_json(folder / _PROGRESS, "progress", tally.to_json() | {"per_run": per_run})
