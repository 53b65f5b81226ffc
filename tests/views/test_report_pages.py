"""The reports of `replay` and `incident`, in Chromium."""

import dataclasses
import re
from collections import Counter

import numpy as np
import pytest
from msgspec.structs import replace

import rotorwatch
from rotorwatch.devices.frames import Frame
from rotorwatch.replay.job import Job, Outcome
from rotorwatch.replay.output import write_columns
from rotorwatch.views.report.answer import happened
from rotorwatch.views.report.page import Report
from tests.conftest import KUNDUR, UNITS
from tests.support.browser import PHONE
from tests.support.recordings import ROOT, read_frames, replay
from tests.views.pages import drawn, first_screen, time_axes, traces, values

NAME = """</script><script>alert("x")</script><!-- 'a' & b"""
SLIPS, START = ROOT / "tests/data/incidents/fault-slips", 1767225600


@pytest.fixture
def named(design, tmp_path):
    def write(name):
        path = tmp_path / f"{name.encode().hex()}.json"
        rotorwatch.save_design(dataclasses.replace(design, unit=replace(design.unit, name=name)), path)
        return path

    return write


def test_a_replay_opens_with_the_answer_and_its_event_leads_to_the_plots(cli, named, tab, tmp_path):
    assert cli("replay", named(NAME), SLIPS / "steam-b.csv", "--report", tmp_path / "r.html")[0] == 0
    page = drawn(tab.open(tmp_path / "r.html"))
    assert page.inner_text("h1") == NAME and page.title().startswith(NAME) and page.locator("script").count() == 2
    opening = r"900 MVA.*2026-01-01 00:00:00.000 UTC.*felt a fault\nFrom 00:00:03.967 UTC.*"
    slip = rf"Pole slip: {re.escape(NAME)} fell out of step\nFrom 00:00:04.6"
    assert re.search(opening + slip, first_screen(page), re.S)
    headings = page.locator("h2").all_inner_texts()
    assert headings[:4] == ["What happened", "How far to trust it", "Timeline", "At the terminals"]
    assert headings[-1] == "The log and the link" and "210 accepted" in page.inner_text("body")
    band, angle = traces(page, "Load angle, with its band")[:2]
    assert min(values(band)) < min(values(angle)) and np.abs(np.diff(values(angle))).max() < 180

    page.locator(".finding a").last.click()
    ((start, _),) = time_axes(drawn(page))
    assert start.startswith("2026-01-01 00:00:02.6") and page.inner_text("#view").startswith(f"Pole slip at {NAME}")
    assert abs(page.locator("#plots").bounding_box()["y"]) < 20
    page.pdf()  # redraws for paper and back, which must raise no error


def test_an_incident_shows_names_as_text_on_a_phone_and_its_marks_lead_to_the_plots(cli, named, tab, tmp_path):
    files = named("<b>x</b>"), SLIPS / "steam-a.csv", named("<i>c"), SLIPS / "steam-c.csv"
    assert cli("incident", *files, "--report", tmp_path / "i.html")[0] == 0
    tab.page.set_viewport_size(PHONE)
    page = drawn(tab.open(tmp_path / "i.html"))
    assert "Separation: <b>x</b> lost step with <i>c\nBy 00:00:04.8" in first_screen(page)
    assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]
    for labels in (".timeline .ytick", ".curves .legendtext"):
        assert set(page.locator(labels).all_text_contents()) == {"<b>x</b>", "<i>c"}
    behind = values(traces(page, "Rotor angle ahead of <b>x</b>")[1])
    assert min(behind) < -360 and np.abs(np.diff(behind)).max() < 90
    page.locator(".timeline .point").first.click(force=True)
    page.wait_for_selector("#view:text('Separation at')")
    ((start, _),) = time_axes(drawn(page))
    assert start.startswith("2026-01-01 00:00:02.0")


def test_a_lost_field_is_told_before_its_slip_and_the_power_outlasts_the_estimates(cli, design_file, tab, tmp_path):
    frames = read_frames(log := SLIPS.with_name("field-lost-c") / "steam-c.csv")
    _, printed, _ = cli("replay", design_file("kundur-g1"), log, "--report", tmp_path / "r.html")
    assert "with the field collapsed" in printed and "were lost" not in printed
    page = drawn(tab.open(tmp_path / "r.html"))
    assert re.search("g1 lost its field.*g1 fell out of step", first_screen(page), re.S)
    power = 3 * frames[:, 1] * frames[:, 3] / 1e3 * np.exp(1j * np.radians(frames[:, 2] - frames[:, 4]))
    for caption, measured in (("Active power", power.real), ("Reactive power", power.imag)):
        assert values(traces(page, caption)[0]) == pytest.approx(measured, abs=0.01)
    assert len(values(traces(page, "Load angle, with its band")[1])) < len(frames) - 30


def test_events_that_lie_far_apart_are_told_gravest_first():
    fault = {"unit": "g", "kind": "disturbance", "start": 0, "raised": 0, "end": None, "text": ""}
    for start, order in ((5, "Disturbance.*Pole slip"), (500, "Pole slip.*Disturbance")):
        slip = fault | {"kind": "pole_slip", "start": start, "raised": start}
        assert re.search(order, happened([fault, slip], (0, 600)))


def test_a_long_log_with_thousands_of_events_is_small_and_whole_around_the_worst(design, frames, tab, tmp_path):
    fault, report = replay(design, frames), Report(Job(design, "long.csv"))
    order = np.random.default_rng(0).integers(150, 280, 432_000)
    order[60_000:60_720] = np.arange(720)
    rows = fault[order]
    rows["time"] = START + np.arange(len(rows)) / 60
    rows["iq"][300_001] = 5  # a peak of one frame, which is no event
    slight = {"unit": design.unit.name, "kind": "disturbance", "end": None, "text": "x" * 200, "least_voltage_pu": 0.9}
    events = [slight | {"id": str(n), "start": START + 2.0 * n, "raised": START + 2.0 * n} for n in range(3000)]
    events[502]["least_voltage_pu"] = 0.2
    for part in np.array_split(rows, 27):
        report.expect([event for event in events if part["time"][0] <= event["raised"] <= part["time"][-1]])
        report(part)
    report.save(path := tmp_path / "long.html", Outcome("g", Counter(measured=len(rows)), 0, [], [], [], events))
    assert path.stat().st_size < 10e6

    power = 900 * (rows["vd"] * rows["id"] + rows["vq"] * rows["iq"])
    page = drawn(tab.open(path))
    assert "least and greatest value" in page.inner_text("#view") and "Of 3,000 events" in page.inner_text("body")
    shown = values(traces(page, "Active power")[0])
    assert (min(shown), max(shown)) == pytest.approx((power.min(), power.max()), rel=1e-5)
    page.locator(".finding a").first.click()
    shown = values(traces(drawn(page), "Active power")[0])
    assert shown == pytest.approx(power[60_120:61_321], rel=1e-5) and "least" not in page.inner_text("#view")


def test_the_thesis_generator_is_drawn_against_its_truth_and_claims_no_calm(cli, design_file, tab, tmp_path):
    log, truth, path = (tmp_path / name for name in ("log.csv", "truth.csv", "r.html"))
    assert cli("make-log", UNITS["thesis-generator"], "-o", log, "--truth", truth)[0] == 0
    assert cli("replay", design_file("thesis-generator"), log, "--truth", truth, "--report", path)[0] == 0
    page = drawn(tab.open(path))
    assert "Events were not sought" in first_screen(page) and "Capability" not in page.inner_text("body")
    assert {trace["name"] for trace in traces(page, "Rotor speed, with its band")} == {"Truth", "Estimate"}
    assert values(traces(page, "Residual of the power")[0])


def test_a_log_without_an_estimate_says_unknown(cli, design_file, frames, tmp_path):
    frames[:, [1, 3]] = 1e-6
    write_columns(tmp_path / "log.csv", dict(zip(Frame._fields[:6], frames.T, strict=False)))
    assert cli("replay", design_file("kundur-g3"), tmp_path / "log.csv", "--report", tmp_path / "r.html")[0] == 0
    text = (tmp_path / "r.html").read_text().partition("<script")[0]
    assert "Unknown: no frame gave an estimate" in text and "standstill" in text
    assert not re.search(r"No event|No misfit|Every estimate|\bnan\b", text)


def test_a_lossy_log_says_what_share_was_not_measured(cli, design_file, tmp_path):
    log, path = KUNDUR / "pmu-lossy.csv", tmp_path / "r.html"
    _, printed, _ = cli("replay", design_file("kundur-g3"), log, "--report", path)
    total, measured = map(int, re.search(r"(\d+) frames: (\d+) measured", printed).groups())
    assert f"For {100 - 100 * measured / total:.0f} % of the frames, no usable measurement came" in path.read_text()
