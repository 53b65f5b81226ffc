"""Pages that are one file, and load nothing."""

import base64
import hashlib
import re
from collections.abc import Iterable, Sequence
from html import escape
from importlib.resources import files


def asset(name: str) -> str:
    return files("rotorwatch.views.report").joinpath(name).read_text("utf-8")


def with_code(text: str) -> "Markup":
    """For our own sentences, in which backticks mark a name or a command."""
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", escape(text)).replace("\n", "<br>"))


def paragraphs(texts: Iterable[str], style: str = "") -> str:
    return "".join(f'<p class="{style}">{escape(text)}</p>' for text in texts)


class Markup(str):
    """A table's cell that is HTML already."""


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [[f"<th>{escape(cell)}</th>" for cell in header]]
    lines += [[f"<td>{cell if isinstance(cell, Markup) else escape(cell)}</td>" for cell in row] for row in rows]
    return "<table>" + "".join(f"<tr>{''.join(cells)}</tr>" for cells in lines if cells) + "</table>"


def boxed(content: str, style: str = "wide") -> str:
    """By default for a table, which scrolls sideways where the screen is too narrow for it."""
    return f'<div class="{style}">{content}</div>'


def _allowed(source: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()}'"


def document(name: str, kind: str, body: str, script: str = "", library_style: str = "") -> str:
    """A page with a script draws its own plots; one without may hold pictures as data.

    A page drawn by a plotting library gives `library_style`, and the library may then add styles of its own.
    """
    style, drawing = asset("page.css") + library_style, f"script-src {_allowed(script)}" if script else "img-src data:"
    styling = "'unsafe-inline'" if library_style else _allowed(style)
    policy = f"default-src 'none'; style-src {styling}; {drawing}; base-uri 'none'; form-action 'none'"
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{escape(name)}: rotorwatch {kind}</title><style>{style}</style></head><body>
<h1>{escape(name)}</h1>
{body}{script and f"<script>{script}</script>"}</body></html>
"""
