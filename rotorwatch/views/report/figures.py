"""Plotly figures in one look, on a page that holds the library and so opens offline.

The columns stand once in the page, and `plots.js` hands Plotly the part of them that is in view.
"""

import base64
from collections.abc import Sequence
from html import escape
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np
import orjson
from plotly.offline import get_plotlyjs  # type: ignore[import-untyped]

from rotorwatch.files import PathLike, atomic_write
from rotorwatch.time_words import utc
from rotorwatch.views.html import asset, document, paragraphs
from rotorwatch.views.report.history import Columns, Drawable, Span

INK, GREY, ORANGE, BLUE = "#1c2430", "#8b939e", "#c25a00", "#0061b0"
RED, GREEN, PURPLE = "#b3122b", "#1d8348", "#7a3fa0"
LONGEST_LABEL = 24


class Curve(NamedTuple):
    """A column of a source. Curves differ in `dash` as well as in colour; without a dash, they are drawn as dots."""

    label: str
    source: int
    column: str
    colour: str = BLUE
    dash: str | None = "solid"
    band: str | None = None  # the column of its half-width
    width: float = 1.6


def plain(text: str) -> str:
    """Plotly reads tags in every label, and gives a long one all the room."""
    half = LONGEST_LABEL // 2
    return escape(text if len(text) <= LONGEST_LABEL else f"{text[: half - 1]}…{text[-half:]}", quote=False)


def _json(value: object) -> str:
    return orjson.dumps(value, option=orjson.OPT_SERIALIZE_NUMPY).decode()


def _packed(columns: Columns, flags: Sequence[str]) -> dict[str, tuple[str, str]]:
    kinds = {"time": "f8"} | dict.fromkeys(flags, "u1")
    with np.errstate(over="ignore"):
        return {
            name: (kind := kinds.get(name, "f4"), base64.b64encode(values.astype(f"<{kind}").tobytes()).decode())
            for name, values in columns.items()
        }


def figure(caption: str, kind: str, height: int, **content: Any) -> str:
    """`kind` names the function of `plots.js` that draws `content`."""
    return (
        f"<figure><figcaption>{escape(caption)}</figcaption>"
        f'<div class="plot {kind}" style="height:{height}px" role="img" aria-label="{escape(caption)}" '
        f'data-figure="{escape(_json({"kind": kind, **content}))}"></div></figure>'
    )


def time_plot(caption: str, unit: str, curves: Sequence[Curve], height: int = 230, named: bool = False) -> str:
    """Several curves get a legend, and one does if it is to be `named`."""
    drawn = [curve._replace(label=plain(curve.label))._asdict() for curve in curves]
    return figure(caption, "curves", height, unit=unit, curves=drawn, legend=named or len(curves) > 1)


def zooming(figures: str) -> str:
    """The part of the page whose plots share their time axis. Links to events lead here."""
    return (
        '<section id="plots"><noscript><p class="warning">The plots need JavaScript.</p></noscript>'
        '<nav><button class="screen" id="all">Show all</button><output id="view"></output>'
        f'<span class="aside mouse">Drag across a plot to zoom.</span></nav>{figures}</section>'
    )


class Page:
    """Times are on the logs' clock. The plots open on `view`, and mark the times in `marks`."""

    def __init__(self, period: Span, view: Span | None = None, marks: Sequence[float] = ()) -> None:
        self._sources: list[dict[str, Any]] = []
        self._clock = {"period": period, "view": view or period, "marks": marks, "dated": all(map(utc, period))}

    def source(self, data: Drawable, flags: Sequence[str] = ()) -> int:
        """The number by which curves refer to these columns. Those in `flags` are 0 or 1."""
        exact = [{"span": span, "columns": _packed(columns, flags)} for span, columns in data.exact]
        ranges = data.ranges and [_packed(columns, flags) for columns in data.ranges]
        self._sources.append({"exact": exact, "ranges": ranges, "gap": data.gap, "stretch": data.stretch})
        return len(self._sources) - 1

    def save(self, path: PathLike, name: str, kind: str, parts: Sequence[str], made: str = "") -> None:
        """The library is some megabytes, so a page without plots goes without it."""
        body, script = (
            "\n".join([*parts, paragraphs([f"Made by rotorwatch {version('rotorwatch')}{made}."], "aside")]),
            "",
        )
        if '<div class="plot ' in body:
            data = _json({"sources": self._sources, **self._clock}).replace("<", "\\u003c")
            body += f'<script type="application/json" id="data">{data}</script>'
            script = f"{get_plotlyjs()}\n;{asset('plots.js')}"
        with atomic_write(path) as file:
            file.write(document(name, kind, body, script, asset("plots.css")).encode(errors="replace"))
