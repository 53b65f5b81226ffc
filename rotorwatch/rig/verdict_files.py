"""A verdict as JUnit XML and as an HTML page, and the estimates that it rests on as CSV."""

import base64
import io
import re
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from rotorwatch.design.summary import describe
from rotorwatch.files import atomic_write
from rotorwatch.rig.limits import Check, Run
from rotorwatch.rig.trial import Rig
from rotorwatch.views.html import document, paragraphs, table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

HEADER = ("", "limit", "measured", "at most", "")

_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


def _save(path: Path, text: str) -> None:
    with atomic_write(path) as file:
        file.write(_NOT_XML.sub("\ufffd", text).encode())


def conclusion(checks: list[Check]) -> str:
    failed = [check.name for check in checks if not check.passed]
    return f"FAILED: {', '.join(failed)}" if failed else f"PASSED: all {len(checks)} limits hold"


def write_estimates(path: Path, run: Run) -> None:
    """A row for every simulated frame, answered or not."""
    columns = {"time": run.truth["time"], **run.estimates}
    rows = zip(*(column.tolist() for column in columns.values()), run.statuses, strict=True)
    lines = (",".join(str(value) if value == value else "" for value in row) + "\n" for row in rows)
    _save(path, ",".join([*columns, "status\n"]) + "".join(lines))


def write_junit(path: Path, name: str, checks: list[Check], facts: list[str]) -> None:
    totals = {"tests": str(len(checks)), "failures": str(sum(not check.passed for check in checks)), "errors": "0"}
    suite = SubElement(root := Element("testsuites", totals), "testsuite", totals, name=name)
    for check in checks:
        case = SubElement(suite, "testcase", classname=name, name=check.name)
        text = "{1}: measured {2}, limit {3} ({4})".format(*check.cells).removesuffix(" ()")
        if not check.passed:
            SubElement(case, "failure", message=text).text = text
        SubElement(case, "system-out").text = text
    SubElement(suite, "system-out").text = "\n".join(facts)
    indent(root)
    _save(path, f'<?xml version="1.0" encoding="UTF-8"?>\n{tostring(root, "unicode")}\n')


def _draw_errors(rig: Rig, run: Run) -> "Figure":
    from matplotlib.figure import Figure

    limits, time = rig.scenario.limits, run.truth["time"]
    names = limits.quantities or ["delta_deg"]
    figure = Figure(figsize=(10, 0.6 + 1.8 * len(names)), layout="constrained")
    panels = figure.subplots(len(names), 2, sharex=True, squeeze=False)
    for name, (states, errors) in zip(names, panels, strict=True):
        states.plot(time, run.truth[name], color="0.7", linewidth=3)
        states.plot(time, run.estimates[name], linewidth=0.9)
        states.set_ylabel(name)
        states.ticklabel_format(useOffset=False)
        errors.plot(time, run.error(name), linewidth=0.9)
        bounds = [(limits.max[name], limits.from_s)] if name in limits.max else []
        if band := limits.settling.get(name):
            bounds.append((band.within, band.from_s + band.time_s))
        for bound, start in bounds:
            errors.hlines([-bound, bound], start, time[-1], "tab:red", "dashed", linewidth=0.9)
    panels[0, 0].set_title("estimate, and truth in grey")
    panels[0, 1].set_title("error, and its limits in red")
    figure.supxlabel("time (s)", fontsize="medium")
    return figure


def _image(figure: "Figure", description: str) -> str:
    figure.savefig(picture := io.BytesIO(), format="png", dpi=110)
    return f'<img alt="{description}" src="data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}">'


def write_report(path: Path, name: str, rig: Rig, run: Run, checks: list[Check], sweep: "Figure | None") -> None:
    body = f"""\
<p class="{"" if all(check.passed for check in checks) else "warning"}"><b>{escape(conclusion(checks))}</b></p>
{paragraphs(run.facts, "fact")}
<h2>Limits</h2>{table(HEADER, (check.cells for check in checks))}
<h2>Errors</h2>{_image(_draw_errors(rig, run), "The estimates, the truth and the errors")}
{f"<h2>Loss and delay</h2>{_image(sweep, 'Where the limits hold')}" if sweep else ""}
{f"<h2>What the certificate covers</h2>{table((), describe(rig.design))}" if rig.design else ""}
"""
    _save(path, document(name, "verdict", body))
