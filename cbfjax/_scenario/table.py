"""One table of a scenario, read with errors that name the key."""

import contextlib
import difflib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

REQUIRED = object()
_KINDS = {
    str: "text in quotes",
    int: "a whole number",
    float: "a number",
    list: "a list",
    bool: "true or false",
}


class Table:
    def __init__(self, name: str, data: object) -> None:
        if not isinstance(data, dict):
            raise ValueError(f"{name} must be a table, such as [{name}]; got {data!r}.")
        self.name, self.data = name, data

    def __contains__(self, key: str) -> bool:
        return key in self.data

    def path(self, key: str) -> str:
        return f"{self.name}.{key}" if self.name else key

    def allow(self, *keys: str) -> "Table":
        for key in self.data:
            if key not in keys:
                raise ValueError(f"Unknown key {self.path(key)!r}. {advice(key, keys)}")
        return self

    def get(self, key: str, kind: type, default: object = REQUIRED) -> Any:
        if key not in self.data:
            if default is REQUIRED:
                raise ValueError(f"{self.path(key)} is missing.")
            return default
        value = self.data[key]
        if kind is np.ndarray:
            return _numbers(self.path(key), value)
        if type(value) is not kind and not (kind is float and type(value) is int):
            raise ValueError(f"{self.path(key)} must be {_KINDS[kind]}, got {value!r}.")
        return value

    def numbers(self, key: str, default: object = REQUIRED) -> Any:
        return self.get(key, np.ndarray, default)

    def choice(self, key: str, options: Iterable[str], default: object = REQUIRED) -> str:
        value, options = self.get(key, str, default), list(options)
        if value not in options:
            raise ValueError(f"Unknown {self.path(key)} {value!r}. {advice(value, options)}")
        return value

    def table(self, key: str, default: object = REQUIRED) -> "Table":
        if key not in self.data and default is REQUIRED:
            raise ValueError(f"The table [{self.path(key)}] is missing.")
        return Table(self.path(key), self.data.get(key, default))

    def tables(self, key: str) -> list["Table"]:
        entries = self.data.get(key, [])
        if not isinstance(entries, list):
            raise ValueError(f"{self.path(key)} must be a list of tables: write [[{key}]].")
        return [Table(f"{self.path(key)}[{i}]", data) for i, data in enumerate(entries)]

    def kind(self, keys: Mapping[str, Iterable[str]]) -> str:
        """Its `kind`, once it is found to hold only the `keys` of that kind."""
        self.allow("kind", *dict.fromkeys(key for own in keys.values() for key in own))
        implied = "python" if "function" in self and "function" not in keys else REQUIRED
        kind = self.choice("kind", keys, implied)
        self.allow("kind", *keys[kind])
        return kind

    def given(self, kind: type, *keys: str) -> dict[str, Any]:
        """Those of `keys` that are present."""
        return {key: self.get(key, kind) for key in keys if key in self.data}

    @contextlib.contextmanager
    def blamed(self) -> Iterator[None]:
        """Name this table in an error from the library, unless the error names it already."""
        try:
            yield
        except ValueError as error:
            if f"{self.name}." in str(error):
                raise
            raise ValueError(f"[{self.name}] {error}") from None


def advice(word: str, options: Iterable[str]) -> str:
    options = list(options)
    close = difflib.get_close_matches(word.lower(), options, 1)
    return f"Did you mean {close[0]!r}?" if close else f"The choices are {', '.join(options)}."


def _numbers(name: str, value: object) -> np.ndarray:
    cells = np.array(value, dtype=object)
    if not all(type(cell) in (int, float) for cell in cells.flat):
        raise ValueError(f"{name} must be a number or an even list of numbers, got {value!r:.80}.")
    return cells.astype(float)
