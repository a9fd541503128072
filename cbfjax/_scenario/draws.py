"""The [draws] table."""

import numpy as np

from .._fit.log import read_columns
from .sources import Sources
from .table import Table

_KEYS = {
    "uniform": ("lower", "upper"),
    "normal": ("mean", "deviation", "lower", "upper"),
    "log_normal": ("median", "sigma"),
    "log_uniform": ("lower", "upper"),
    "triangular": ("lower", "mode", "upper"),
    "weibull": ("shape", "scale"),
    "rows": ("values", "file", "column"),
    "python": ("function",),
}


def read_draws(table: Table, sources: Sources) -> dict[str | tuple[str, ...], object]:
    """Names that read one file share its rows."""
    draws: dict[str | tuple[str, ...], object] = {}
    files: dict[str, dict[str, str]] = {}
    for name, given in table.data.items():
        if not isinstance(given, dict):
            draws[name] = table.numbers(name)
            continue
        own = table.table(name)
        if "kind" not in own and any(isinstance(one, dict) for one in given.values()):
            raise ValueError(f'Put a name with a dot in quotes: "{name}.{next(iter(given))}" = ...')
        if (kind := own.kind(_KEYS)) == "rows" and "file" in own:
            own.allow("kind", "file", "column")
            files.setdefault(own.get("file", str), {})[name] = own.get("column", str, name)
        elif kind == "rows":
            draws[name] = own.allow("kind", "values").numbers("values")
        elif kind == "python":
            draws[name] = sources.function(own.get("function", str))
        else:
            draws[name] = _distribution(kind, own)
    for file, columns in files.items():
        with table.blamed():
            rows = read_columns(sources.file(file), list(columns.values())).T
        draws[tuple(columns)] = rows if len(columns) > 1 else rows[:, 0]
    return draws


def _distribution(kind: str, table: Table) -> object:
    from scipy import stats

    if kind == "normal":
        mean, deviation = table.numbers("mean"), table.numbers("deviation")
        ends = table.numbers("lower", -np.inf), table.numbers("upper", np.inf)
        if not np.all(deviation > 0):
            raise ValueError(f"{table.path('deviation')} must be positive.")
        return stats.truncnorm(*((end - mean) / deviation for end in ends), mean, deviation)
    if kind == "log_normal":
        return stats.lognorm(table.numbers("sigma"), scale=table.numbers("median"))
    if kind == "weibull":
        return stats.weibull_min(table.numbers("shape"), scale=table.numbers("scale"))
    lower, upper = table.numbers("lower"), table.numbers("upper")
    if not np.all(lower < upper):
        raise ValueError(f"{table.path('lower')} must be below {table.path('upper')}.")
    if kind == "triangular":
        return stats.triang((table.numbers("mode") - lower) / (upper - lower), lower, upper - lower)
    return (
        stats.uniform(lower, upper - lower) if kind == "uniform" else stats.loguniform(lower, upper)
    )
