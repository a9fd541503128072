"""The frame of a report: one file, which loads nothing else and runs no script."""

import base64
from collections.abc import Iterable
from html import escape

from .._store.files import VERSION

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #22262b; background: white;
       max-width: 58rem; margin: 2rem auto; padding: 0 1rem; }
h1, h2, p { overflow-wrap: anywhere; }
h2 { margin-top: 2rem; border-bottom: 1px solid #d5dbe1; }
table { border-collapse: collapse; margin: .6rem 0; }
th, td { vertical-align: top; padding: .2rem 1.2rem .2rem 0; }
th, td:not(:last-child) { white-space: nowrap; }
td:last-child { overflow-wrap: break-word; }
li { margin: .4rem 0; overflow-wrap: anywhere; }
img { max-width: 100%; }
pre { background: #f3f5f7; padding: .8rem; overflow-x: auto; }
.verdict { font-size: 1.2rem; font-weight: 600; padding: .7rem 1rem; border-left: 6px solid; }
.safe { background: #e8f4ea; border-color: #2e7d43; }
.unsafe { background: #fbeaea; border-color: #b3261e; }
@media (max-width: 40rem) {
  h1 { font-size: 1.5rem; }
  table { font-size: 13px; }
  th, td { padding-right: .6rem; }
  td:nth-child(n+3) { white-space: nowrap; }
  td:first-child:nth-last-child(2) { white-space: normal; }
}
"""


def page(name: str, body: Iterable[str]) -> str:
    title = f"Safety report: {escape(name)}"
    head = (
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta name="format" content="cbfjax report {VERSION}">\n'
        f"<title>{title}</title>\n<style>{_STYLE}</style>\n<h1>{title}</h1>"
    )
    return "\n".join([head, *body, "</html>\n"])


def heading(text: str, level: int = 2) -> str:
    return f"<h{level}>{escape(text)}</h{level}>"


def banner(text: str, is_good: bool) -> str:
    return f'<p class="verdict {"safe" if is_good else "unsafe"}">{escape(text)}</p>'


def items(pairs: Iterable[tuple[str, str]]) -> str:
    lines = (f"<li><strong>{escape(name)}</strong> {escape(text)}</li>" for name, text in pairs)
    return "<ul>" + "\n".join(lines) + "</ul>"


def listing(text: str) -> str:
    return f"<pre>{escape(text)}</pre>"


def image(png: bytes, caption: str) -> str:
    source = "data:image/png;base64," + base64.b64encode(png).decode()
    return f'<p>{escape(caption)}.</p><img alt="{escape(caption)}" src="{source}">'
