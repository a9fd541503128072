"""The `backup` key of the [filter] table."""

import numpy as np

from .._rollout.task import BackupDesign
from .._store.kinds import BACKUPS, arguments
from .sources import Sources
from .table import Table
from .users import made_by


def read_backups(table: Table, sources: Sources) -> list[BackupDesign] | None:
    """One or a list. Each is a kind's name, a "module:name", or a table with the arguments."""
    if "backup" not in table:
        return None
    stated, name = table.data["backup"], table.path("backup")
    if not isinstance(stated, list):
        return [_one(name, stated, sources)]
    if not stated:
        raise ValueError(f"{name} is empty. Leave it out for a brake.")
    return [_one(f"{name}[{index}]", entry, sources) for index, entry in enumerate(stated)]


def _one(name: str, entry: object, sources: Sources) -> BackupDesign:
    if isinstance(entry, str):
        entry = {"function" if ":" in entry else "kind": entry}
    if not isinstance(entry, dict):
        raise ValueError(f'{name} must be like "lqr", "module:name" or a table; got {entry!r}.')
    table = Table(name, entry)
    keys = {kind: arguments(design) for kind, design in BACKUPS.items()}
    chosen = table.kind(keys | {"python": ["function"]})
    with table.blamed():
        if chosen == "python":
            return made_by(table, sources, BackupDesign, "a backup, such as backups.Policy(...)")
        values = table.given(np.ndarray, *keys[chosen])
        return BACKUPS[chosen](**{key: value.tolist() for key, value in values.items()})
