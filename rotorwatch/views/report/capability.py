"""The path on the capability chart, and what the chart's lines assume."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rotorwatch.devices.machines.steady import Phasors
from rotorwatch.devices.machines.unit import phasor_machine
from rotorwatch.views.html import boxed, paragraphs
from rotorwatch.views.report.figures import GREEN, INK, ORANGE, figure
from rotorwatch.views.report.power_plane import (
    USUAL_GRID,
    USUAL_STEP_UP,
    grid_reactance,
    region_outlines,
    stability_limit,
)
from rotorwatch.views.report.series import Series

_ASSUMED = (
    "The limits are drawn for the log's usual voltage, and shrink when it sags. "
    "The stator limit is the rated current. The field and end-iron limits are not in the unit file, and are not drawn.",
    "The certified region is where the filter can have its guarantee, if the link and the constants are as designed "
    "for. It is no operating limit. It is a region of the "
    "machine's currents and fluxes, so the shading shows only its steady states. Each frame is judged by its own state "
    "and crossed if it is outside, so in a disturbance a cross can lie on the shading.",
    "The steady-state stability limit is for a round rotor with the unsaturated xd and a fixed field, against a firm "
    f"voltage behind Xe. Xe is assumed, not measured: {USUAL_GRID:g} pu for the grid, and the step-up's reactance or "
    f"else {USUAL_STEP_UP:g} pu. Below the line such a machine cannot stay in step. A voltage regulator or a salient "
    "rotor moves the limit outwards, a weaker grid inwards, and a swing may cross it and return.",
)


def _chart(series: Series, source: int, voltage: float) -> str:
    unit, machine = series.unit, phasor_machine(series.unit)

    def at(power: Phasors) -> dict[str, Any]:
        return {"x": (machine.rated_mva * power.real).round(3), "y": (machine.rated_mva * power.imag).round(3)}

    def line(name: str, power: Phasors, colour: str, dash: str) -> dict[str, Any]:
        return at(power) | {"name": name, "mode": "lines", "line": {"color": colour, "dash": dash, "width": 1.5}}

    outlines = np.concatenate(
        [[], *(np.append(each[::2], [each[0], np.nan]) for each in region_outlines(unit, voltage))]
    )
    shading = {"name": "Certified region", "mode": "lines", "line": {"width": 0}, "hoverinfo": "skip"}
    limits = [
        at(outlines[:-1]) | shading | {"fill": "toself", "fillcolor": f"{GREEN}30"},
        line("Stator limit", voltage * np.exp(1j * np.linspace(-np.pi / 2, np.pi / 2, 90)), INK, "solid"),
    ]
    caption = f"{unit.name}, with the limits at {voltage:.2f} pu of voltage"
    if xd := getattr(machine, "xd", None):
        limit = stability_limit(xd, outside := grid_reactance(unit), voltage)
        limits.append(line(f"Stability limit, if Xe = {outside:.2g} pu", limit[abs(limit) < 1.15], ORANGE, "dash"))
    else:
        caption += ". Its model has no xd, so the stability limit is unknown"
    cells = dict(zip(("outside", "inside"), map(at, series.visited.cells), strict=True))
    return figure(caption, "plane", 520, source=source, limits=limits, cells=cells)


def capability(shown: Sequence[tuple[Series, int]], note: str = "") -> str:
    """For each series and its source. Empty if none has a measured voltage."""
    charts = [_chart(series, source, voltage) for series, source in shown if (voltage := series.voltage())]
    if not charts:
        return ""
    words = paragraphs([*filter(None, [note]), *_ASSUMED], "aside")
    return "<h2>Capability chart</h2>" + (
        boxed(charts[0] + boxed(words, "beside"), "panels")
        if len(charts) == 1
        else boxed("".join(charts), "panels") + words
    )
