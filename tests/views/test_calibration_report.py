import dataclasses
import re

import numpy as np
import pytest
from msgspec.structs import replace

from rotorwatch.calibration.result import Calibration, Constant, Stretch
from rotorwatch.views.calibration_report import write_report
from tests.calibration.test_play_in import UNIT, changed
from tests.devices.machines.test_machines import unit_of
from tests.support.browser import PHONE
from tests.views.pages import drawn, time_axes, traces

NAME = """</script><script>alert("x")</script><!-- 'a' & b"""
WRONG = changed(UNIT, H=1.2, xd1=1.15)


@pytest.fixture
def result(frames):
    events = [Stretch(NAME, frames[:600]), Stretch("other.csv", frames)]
    constants = [Constant("H", WRONG.machine.H, UNIT.machine.H, 0.21, True), Constant("xd", 1.8, 1.8, 0.36, False)]
    return Calibration(WRONG, replace(UNIT, name=NAME), constants, events, (events[0], UNIT), [NAME], [])


@pytest.fixture
def text_of(result, tmp_path):
    def written(**changes):
        write_report(tmp_path / "page.html", dataclasses.replace(result, **changes))
        return (tmp_path / "page.html").read_text("utf-8").partition("<script>")[0]

    return written


def test_the_check_uses_the_fit_without_the_event_and_warns_when_it_is_worse(result, text_of):
    text = text_of(before=UNIT, left_out=(result.events[0], WRONG))
    assert "matches worse" in text and "Warning: the new constants match this event worse" in text


def test_a_single_event_is_not_passed_off_as_a_check(result, text_of):
    text = text_of(events=result.events[:1], left_out=None)
    assert "no independent check" in text and "matches better" not in text


def test_a_calm_stretch_is_said_to_confirm_little(frames, text_of):
    assert "confirms little" in text_of(left_out=(Stretch("calm.csv", frames[:200]), UNIT))


def test_steady_data_and_a_model_that_pss_e_lacks_are_said_plainly(text_of):
    text = text_of(events=[], left_out=None, after=unit_of("two-axis"), warnings=["check the ratio"])
    for words in ("data was steady", "not validated", "Warning: check the ratio", "PSS/E has no two-axis machine"):
        assert words in text
    assert "data-figure" not in text


def test_an_event_that_cannot_be_played_still_gives_a_page(frames, text_of):
    frames[:, 1:] = np.nan
    assert "empty.csv could not be played in" in text_of(left_out=(Stretch("empty.csv", frames), UNIT))


def test_the_page_works_offline_in_chromium(result, tmp_path, tab):
    write_report(path := tmp_path / "page.html", result, 4021, "G2")
    tab.page.set_viewport_size(PHONE)
    page = drawn(tab.open(path))
    assert page.locator(".plot .scatterlayer .trace").count() == 11
    text = page.inner_text("body")
    assert page.inner_text("h1") == NAME and text.count(NAME) == 4 and page.locator("script").count() == 2
    assert "pinned down 1 of 2" in text and "Warning" not in text and "4021 'GENROU' G2" in text
    before, after = map(float, re.search(r"matches better: .* from (\S+) to (\S+) MW", text).groups())
    assert after < 4 < 8 < before
    assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]
    page.click("#all")
    volts, angle, amperes, lag = result.events[0].frames[0, 1:5]
    measured = traces(drawn(page), "Active power P")[0]["y"][0]
    assert measured == pytest.approx(3e-3 * volts * amperes * np.cos(np.radians(angle - lag)))

    (whole,), area = time_axes(page), page.locator(".nsewdrag").first
    area.drag_to(area, source_position={"x": 60, "y": 50}, target_position={"x": 160, "y": 50}, force=True, steps=4)
    page.wait_for_selector("#view:not(:text('0.000 s'))")
    (zoomed,) = time_axes(drawn(page))
    assert whole[0] < zoomed[0] < zoomed[1] < whole[1]
