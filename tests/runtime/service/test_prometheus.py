"""The metrics of a real service, and the alert rules that we ship, as Prometheus's own tool reads them."""

import json
import re
import shutil
import subprocess
import time
from types import SimpleNamespace

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from rotorwatch import load_unit
from rotorwatch.devices.frames import I_MAG, V_MAG, as_estimates
from rotorwatch.devices.wire.json_packets import encode_frame
from rotorwatch.runtime.service import latest, metrics
from rotorwatch.runtime.service.site import Site
from rotorwatch.runtime.service.site_estimator import SiteEstimator
from rotorwatch.runtime.service.site_file import ServiceSettings
from rotorwatch.runtime.transport.embedded_broker import free_port
from tests.conftest import KUNDUR
from tests.runtime.service.test_operations import get
from tests.support.recordings import ROOT, read_frames
from tests.support.steady_gain import uncertified

RULES = ROOT / "deploy/prometheus-rules.yml"
needs_promtool = pytest.mark.skipif(not shutil.which("promtool"), reason="promtool is not installed")


def promtool(*arguments, text=None):
    result = subprocess.run(["promtool", *arguments], input=text, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def series(page):
    lines = [line.rsplit(" ", 1) for line in page.splitlines() if line.startswith("rotorwatch")]
    return {name: float(value) for name, value in lines}


@pytest.fixture(scope="module")
def scrapes():
    """The page in each of several states of one unit, with the estimate and the point of the steady one."""
    frames, pages, port = read_frames(KUNDUR / "pmu.csv"), {}, free_port()
    site = Site.of_designs([uncertified(load_unit(KUNDUR / "unit.toml"))], ServiceSettings(clock="stream", wait=0))
    estimator = SiteEstimator(site)
    (name,), healths = estimator.names, []

    def feed(part):
        rows = np.concatenate([estimator.receive(0, encode_frame(frame), 0) for frame in part.tolist()])
        estimator.events_after(rows)
        return as_estimates(rows)[-1]

    def scrape(state, connected=True):
        healths[:] = [estimator.review(0)]
        healths[0].connected = connected
        pages[state] = get(port, "/metrics")[1]

    with (
        pytest.MonkeyPatch.context() as patch,
        metrics.serve_metrics(str(port), lambda: healths, lambda: {name: estimator.latest.reading(0, healths[0])}),
    ):
        patch.setattr(metrics, "STALLED_S", 60)
        scrape("waiting", connected=False)
        estimate = feed(frames[:120])
        scrape("steady")
        point = healths[0].point
        feed(frames[120:400])
        scrape("swinging")
        feed(frames[400:660])
        scrape("settled")
        with pytest.MonkeyPatch.context() as ageing:
            ageing.setattr(latest, "time", SimpleNamespace(monotonic=lambda: time.monotonic() + 5))
            scrape("dead")
        for kind in ("misfit", "oscillation", "pole_slip"):
            estimator.engine.ledger.open(name, kind, 0, 0, "")
        estimator.engine.ledger.close(name, "pole_slip", 0)
        estimator.events_after(estimator.engine.finish())
        scrape("troubled")
        frames[:, [V_MAG, I_MAG]] = 0
        feed(frames[660:720])
        estimator.engine.ledger.close(name, "misfit", 0)
        estimator.events_after(estimator.engine.finish())
        scrape("standstill")  # with the oscillation still standing
    return pages, estimate, point


def test_the_metrics_carry_the_estimate_only_while_it_is_current(scrapes):
    pages, estimate, point = scrapes

    def values(state):
        samples = [sample for family in text_string_to_metric_families(pages[state]) for sample in family.samples]
        return {each.name.removeprefix("rotorwatch_") + each.labels.get("kind", ""): each.value for each in samples}

    expected = {
        "active_power_watts": point.p_mw * 1e6,
        "reactive_power_vars": point.q_mvar * 1e6,
        "voltage_pu": point.v_pu,
        "load_angle_degrees": estimate.load_angle_deg,
        "angle_band_degrees": estimate.delta_band_deg,
        "speed_pu": estimate.speed_pu,
        "speed_band_pu": estimate.speed_band_pu,
        "mechanical_torque_pu": estimate.tm_pu,
        "field_voltage_pu": estimate.efd_pu,
    }
    assert values("steady").items() >= (expected | {"estimate_quality": 2, "events_totaldisturbance": 0}).items()
    assert values("swinging")["eventdisturbance"] == values("settled")["events_totaldisturbance"] == 1
    assert "eventdisturbance" not in values("settled") and values("dead")["estimate_age_seconds"] >= 5
    for state in ("waiting", "dead", "standstill"):
        assert values(state)["estimate_quality"] == 0 and not values(state).keys() & expected.keys()


@needs_promtool
def test_promtool_accepts_the_metrics_and_the_rules(scrapes):
    promtool("check", "metrics", text=scrapes[0]["swinging"])
    promtool("check", "rules", RULES)


@needs_promtool
def test_each_alert_fires_on_our_metrics_and_only_when_it_should(scrapes, tmp_path):
    states = {state: series(page) | {'up{job="rotorwatch"}': 1} for state, page in scrapes[0].items()}

    def altered(name, value):
        return {key: value if key.startswith(name) else old for key, old in states["steady"].items()}

    # What is scraped from the second minute on, the minute of the look, and the alerts that fire then.
    cases = [
        (states["steady"], 15, []),
        (states["settled"], 3, ["GeneratorDisturbed"]),
        (states["settled"], 15, []),
        (states["dead"], 15, ["RotorwatchNoEstimate"]),
        (states["standstill"], 15, []),
        (states["waiting"], 15, ["RotorwatchNoEstimate", "RotorwatchBrokerLost"]),
        (states["troubled"], 4, ["GeneratorDisturbed", "GeneratorUnstable", "GeneratorOscillating", "GeneratorMisfit"]),
        (altered("rotorwatch_estimate_quality", 1), 15, ["RotorwatchDoubtfulEstimate"]),
        (altered("rotorwatch_load_angle_degrees", 80), 15, ["GeneratorLoadAngleHigh"]),
        ({'up{job="rotorwatch"}': 0}, 15, ["RotorwatchDown"]),
        ({}, 15, ["RotorwatchDown"]),
    ]
    assert {name for *_, names in cases for name in names} == set(re.findall(r"alert: (\w+)", RULES.read_text()))

    def case(after, minute, alerts):
        before = states["steady"]
        inputs = [
            {"series": key, "values": " ".join(map(str, [before.get(key, "_")] * 2 + [after.get(key, "stale")] * 15))}
            for key in before | after
        ]
        look = {"expr": 'group by (alertname) (ALERTS{alertstate="firing"})', "eval_time": f"{minute}m"}
        look["exp_samples"] = [{"labels": f'{{alertname="{name}"}}', "value": 1} for name in alerts]
        return {"interval": "1m", "input_series": inputs, "promql_expr_test": [look]}

    (tmp_path / "tests.yml").write_text(json.dumps({"rule_files": [str(RULES)], "tests": [case(*c) for c in cases]}))
    promtool("test", "rules", tmp_path / "tests.yml")
