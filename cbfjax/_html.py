"""Pieces of a page. Every piece of text is escaped on its way in."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import NamedTuple


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[str]]


Block = str | Table  # a paragraph, or a table


def as_html(blocks: Iterable[Block]) -> str:
    return "\n".join(
        f"<p>{escape(block)}</p>" if isinstance(block, str) else _table(block) for block in blocks
    )


def _table(table: Table) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        # A notebook aligns cells to the right, and reads text between two $ as a formula.
        texts = (escape(cell).replace("$", "<span>$</span>") for cell in cells)
        inner = "".join(f'<{tag} style="text-align:left">{text}</{tag}>' for text in texts)
        return f"<tr>{inner}</tr>"

    lines = [line("th", table.header)] * bool(table.header) + [line("td", r) for r in table.rows]
    return '<div style="overflow-x:auto"><table>' + "\n".join(lines) + "</table></div>"


def as_text(blocks: Iterable[Block]) -> str:
    return "\n".join(block if isinstance(block, str) else _aligned(block) for block in blocks)


def _aligned(table: Table) -> str:
    rows = [table.header] * bool(table.header) + list(table.rows)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def between(interval: tuple[float, float], form: str = ".4g") -> str:
    return f"{interval[0]:{form}} to {interval[1]:{form}}"
