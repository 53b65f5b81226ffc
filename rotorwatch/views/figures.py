"""Plotly figures in one look, on a page that holds the library and so opens offline."""

from collections.abc import Sequence
from html import escape
from typing import Any, NamedTuple

import numpy as np
import plotly.graph_objects as go  # type: ignore[import-untyped]
from plotly.offline import get_plotlyjs  # type: ignore[import-untyped]

from rotorwatch.devices.quantities import Array
from rotorwatch.views.html import document

INK, GREY, ORANGE, BLUE, GRID = "#1c2430", "#8b939e", "#c25a00", "#0061b0", "#e6e9ee"

_STYLE = """
body { max-width: 960px; }
.answer { font-size: 17px; }
.plot { height: 280px; }
.titled figcaption { margin: 14px 0 0; font-size: 15px; font-weight: 600; white-space: normal; }
.events td { text-align: left; vertical-align: top; white-space: nowrap; }
.events td:last-child { white-space: normal; min-width: 260px; }
.wide, pre { overflow-x: auto; }
pre { background: #f4f6f8; padding: 10px; font-size: 13px; }
@media (max-width: 600px) {
  body { padding: 8px 12px 32px; }
  th, td { padding-right: 8px; font-size: 13px; }
}
@page { margin: 14mm; }
@media print {
  body { font-size: 13px; width: 680px; padding: 0; }
  h2 { break-after: avoid; }
  table, pre { break-inside: avoid; }
  pre { white-space: pre-wrap; }
  .screen { display: none !important; }
}
"""

# The plots share their time axis. A printer does not wait for a redraw that is put off, so it is asked for at once.
_DRAW = """
const plots = [...document.querySelectorAll(".plot")];
const config = {responsive: true, displayModeBar: false, showTips: false, doubleClick: "autosize"};
let following = false;
for (const plot of plots) {
  const {data, layout} = JSON.parse(plot.dataset.figure);
  if (matchMedia("(pointer: coarse)").matches) layout.dragmode = false;
  Plotly.newPlot(plot, data, layout, config).then(() => plot.on("plotly_relayout", async change => {
    if (following || !Object.keys(change).some(key => key.startsWith("xaxis"))) return;
    following = true;
    const range = {"xaxis.range": [...plot.layout.xaxis.range]};
    await Promise.all(plots.filter(other => other !== plot).map(other => Plotly.relayout(other, range)));
    following = false;
  }));
}
const fit = width => plots.forEach(plot => Plotly.relayout(plot, {width, height: plot.clientHeight, autosize: !width}));
addEventListener("beforeprint", () => fit(680));
addEventListener("afterprint", () => fit(null));
"""


class Curve(NamedTuple):
    """Curves differ in `dash` as well as in colour. Without a dash, the values are drawn as dots."""

    label: str
    values: Array
    colour: str
    dash: str | None = "solid"
    time: Array | None = None  # its own; the line then breaks where a value is missing


def time_plot(
    caption: str, unit: str, time: Array, curves: Sequence[Curve], view: tuple[float, float] | None = None
) -> str:
    """A figure for `page`, which opens on the seconds in `view`."""
    traces = [
        go.Scatter(
            x=time if curve.time is None else curve.time,
            y=curve.values.astype(np.float32),
            name=plain(curve.label),
            **_look(curve),
        )
        for curve in curves
    ]
    return plot(caption, traces, {"title": unit, "hoverformat": ".4~g"}, view)


def plain(text: str) -> str:
    """Plotly reads tags in every label."""
    return escape(text, quote=False)


def plot(
    caption: str, traces: Sequence[Any], y_axis: dict[str, Any], view: tuple[float, float] | None, **layout: Any
) -> str:
    """Any traces against time."""
    axis = {"gridcolor": GRID, "zeroline": False, "linecolor": INK, "automargin": True}
    figure = go.Figure(
        traces,
        {
            "template": "none",
            "font": {"family": "system-ui, sans-serif", "size": 13, "color": INK},
            "margin": {"l": 66, "r": 8, "t": 8, "b": 42},
            "legend": {"orientation": "h", "x": 0, "y": 1, "yanchor": "bottom"},
            "hovermode": "x unified",
            "xaxis": axis | {"title": "Time (s)", "range": view, "hoverformat": ".3f"},
            "yaxis": axis | y_axis | {"fixedrange": True},
            **layout,
        },
    )
    return (
        f'<figure class="titled"><figcaption>{escape(caption)}</figcaption>'
        f'<div class="plot" role="img" aria-label="{escape(caption)}" data-figure="{escape(figure.to_json())}"></div>'
        "</figure>"
    )


def _look(curve: Curve) -> dict[str, Any]:
    if curve.dash is None:
        return {"mode": "markers", "marker": {"color": curve.colour, "size": 5}}
    line = {"color": curve.colour, "dash": curve.dash, "width": 1.6}
    return {"mode": "lines", "line": line, "connectgaps": curve.time is None}


def page(name: str, kind: str, body: str) -> str:
    """The whole document. The library is some megabytes, so a page without plots goes without it."""
    script = f"{get_plotlyjs()}\n;{_DRAW}" if '<div class="plot"' in body else ""
    return document(name, kind, body, script, _STYLE)
