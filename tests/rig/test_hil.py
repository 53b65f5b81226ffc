import json
import math
import re
import socketserver
import threading
from contextlib import contextmanager
from xml.etree import ElementTree

import numpy as np
import psutil
import pytest

from examples import damping_controller
from rotorwatch.rig.faults import Faults
from rotorwatch.rig.limits import Check, Limits, Run, Settling, judge
from rotorwatch.rig.scenario import load_scenario
from tests.support.recordings import ROOT
from tests.support.servers import Listener, wait_until

EXAMPLES = ROOT / "examples/hil"
FAULT = EXAMPLES / "fault.toml"
ANGLE = "rms.delta_deg = 1"


@pytest.fixture
def scenario(tmp_path):
    def write(limits=ANGLE, device="", rest="", unit=EXAMPLES / "kundur-g3.toml", duration=1, name="case.toml"):
        text = f"unit = '{unit}'\nsimulation.duration = {duration}\n{rest}\n[device]\n{device}\n[limits]\n{limits}"
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


def failures(path):
    return [case.get("name") for case in ElementTree.parse(path).iter("testcase") if case.find("failure") is not None]


def test_the_fault_passes_and_a_seed_fixes_the_bytes(cli, design_file, tmp_path):
    design, before = design_file("kundur-g3"), psutil.Process().children()
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        outputs = "-o", tmp_path / f"{name}.csv", "--junit", tmp_path / "out.xml"
        status, out, _ = cli("hil", FAULT, "--design", design, "--seed", seed, *outputs)
        assert status == 0 and "PASSED" in out and not failures(tmp_path / "out.xml")
    a, b, c = ((tmp_path / f"{name}.csv").read_bytes() for name in "abc")
    assert a == b != c and a.count(b"\n") == 602
    assert psutil.Process().children() == before


def test_an_impossible_limit_is_named_and_text_stays_text(cli, scenario, design_file, tmp_path):
    file = scenario("rms = { delta_deg = 1e-9, speed_pu = 1 }", name="<b>&\x01.toml")
    junit, report = tmp_path / "out.xml", tmp_path / "out.html"
    status, out, _ = cli("hil", file, "--design", design_file("kundur-g3"), "--junit", junit, "--report", report)
    assert status == 1 and out.endswith("FAILED: rms.delta_deg\n")
    assert failures(junit) == ["rms.delta_deg"]
    assert "<h1>&lt;b&gt;&amp;" in report.read_text() and "FAILED: rms.delta_deg" in report.read_text()


def test_a_design_for_the_wrong_machine_fails(cli, design_file):
    status, out, _ = cli("hil", FAULT, "--design", design_file("steam-unit"))
    assert status == 1 and re.search("FAILED: .*rms.delta_deg", out)


@pytest.mark.slow
def test_a_thesis_case_is_designed_from_its_unit_file(cli):
    status, out, _ = cli("hil", EXAMPLES / "thesis-all-three.toml")
    assert status == 0, out


@pytest.mark.parametrize("file", sorted(set(EXAMPLES.glob("*.toml")) - {EXAMPLES / "kundur-g3.toml"}))
def test_the_examples_limit_the_angle(file):
    assert "delta_deg" in load_scenario(file)[0].limits.rms


def test_a_packet_is_late_even_between_frames(cli, scenario, design_file):
    file = scenario(rest="link.delay_s = 0.15", unit=ROOT / "examples/thesis-generator.toml", duration=3)
    status, out, _ = cli("hil", file, "--design", design_file("thesis-generator"))
    assert status == 1 and not re.search(r"\b([2-9]|\d\d) measured", out), out


def test_the_sweep_finds_where_the_limits_stop_holding(cli, scenario, design_file, tmp_path):
    file = scenario(f"{ANGLE}\nfrom_s = 0.3", rest="sweep = { loss = [0.2, 1], max_delay_s = [0.1] }")
    status, out, _ = cli("hil", file, "--design", design_file("kundur-g3"), "--sweep", tmp_path / "sweep.png")
    assert status == 0 and (tmp_path / "sweep.png").read_bytes().startswith(b"\x89PNG")
    assert "loss 0.2, delay up to 0.1 s (certified link): holds" in out and "loss 1, delay up to 0.1 s: fails" in out


@contextmanager
def outside_device(answer):
    class Handler(socketserver.BaseRequestHandler):
        def handle(self):
            if (reply := answer(json.loads(self.request[0])[-1]["time"])) is not None:
                self.request[1].sendto(json.dumps(reply).encode(), self.client_address)

    with socketserver.UDPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield f"url = 'udp://127.0.0.1:{server.server_address[1]}'"
        finally:
            server.shutdown()


@pytest.mark.parametrize(
    ("answer", "failed"),
    [
        (lambda time: [{"time": time, "speed_pu": 1, "novel": 3}], []),
        (lambda time: {"time": time, "speed_pu": 1.1}, ["max.speed_pu"]),
        (lambda time: [{"time": time, "speed_pu": 1}] * (time < 0.9), ["missing"]),
        (lambda time: {"time": time, "speed_pu": None}, ["missing", "max.speed_pu"]),
        (lambda time: {"time": time, "speed_pu": 1, "status": "stale"}, ["missing", "max.speed_pu"]),
        (lambda time: {"time": time, "speed_pu": math.nan}, ["device", "missing", "max.speed_pu"]),
        (lambda time: [], ["device", "missing", "max.speed_pu"]),
        (lambda time: None, ["device", "missing", "max.speed_pu"]),
    ],
)
def test_an_outside_device_passes_only_with_good_numbers(cli, scenario, tmp_path, answer, failed):
    with outside_device(answer) as device:
        file = scenario("max.speed_pu = 0.001", device + "\ntimeout_s = 0.1" * (answer(0) is None))
        assert cli("hil", file, "--junit", tmp_path / "out.xml")[0] == bool(failed)
    assert failures(tmp_path / "out.xml") == failed


# No estimate can come before the link's delay is over, however fast the host is.
TIMED = f"{ANGLE}\nmissing = 60\nlatency_s.p1 = 0.02\ndeadline_s = 0.02", "mode = 'real-time'\n", "link.delay_s = 0.03"


def test_real_time_counts_latency_from_the_instant_of_the_frame(cli, scenario, design_file):
    status, out, _ = cli("hil", scenario(*TIMED), "--design", design_file("kundur-g3"))
    assert status == 1 and out.endswith("FAILED: latency_s.p1, missed_deadlines\n"), out


def test_a_device_behind_a_broker(cli, scenario, design_file, mosquitto, processes):
    processes.start("run", design_file("kundur-g3"), "--broker", mosquitto.url, "--clock", "stream")
    with Listener(mosquitto) as listener:
        listener.await_state("kundur-g3", "online")
    status, out, _ = cli("hil", scenario(TIMED[0], f"{TIMED[1]}broker.url = '{mosquitto.url}'", TIMED[2]))
    assert status == 1 and out.endswith("FAILED: latency_s.p1, missed_deadlines\n"), out


def test_termination_takes_the_child_along(scenario, design_file, processes):
    process = processes.start("hil", scenario(*TIMED, duration=5), "--design", design_file("kundur-g3"))
    (child,) = wait_until(lambda: [c for c in psutil.Process(process.pid).children() if c.net_connections("udp")])
    process.terminate()
    assert process.wait(30) == 130 and not child.is_running()


@pytest.mark.parametrize(
    ("limits", "complaint"),
    [
        ("", "nothing would be checked"),
        ("rms = {}", "nothing would be checked"),
        ("rms.delta = 1", "'delta' has no truth"),
        ("rms.delta_deg = inf", "limits.rms"),
        ("latency_s.p99 = 1", "lockstep has no latency"),
        ("latency_s.median = 1", "not a percentile"),
        (f"{ANGLE}\nfrom_s = 2", "no frames to judge"),
        (f"{ANGLE}\nmissed_deadlines = 1", "needs deadline_s"),
        ("settling.delta_deg = { within = 1, time_s = 5 }", "ends before it is due"),
    ],
)
def test_limits_that_would_check_nothing_are_refused(cli, scenario, limits, complaint):
    status, _, error = cli("hil", scenario(limits))
    assert status == 2 and "case.toml" in error and complaint in error


def test_each_limit_measures_what_it_says():
    truth = {"time": np.arange(6.0), "delta_deg": np.full(6, 179.0)}
    estimates = {"delta_deg": np.array([0, -177, math.nan, 176, 179, 179])}
    run = Run(truth, estimates, [], np.array([9, 0.1, 0.1, 0.4, 0.2, 0.3]), [])
    angle, settling = {"delta_deg": 1.0}, {"delta_deg": Settling(from_s=1, within=3.5, time_s=1)}
    latency = {"p50": 1.0, "p80": 1.0, "p81": 1.0}
    limits = Limits(from_s=1, rms=angle, max=angle, settling=settling, latency_s=latency, deadline_s=0.25)
    assert [check.measured for check in judge(limits, run)] == [1, 2.5, 4, 2, 0.3, 0.4, math.inf, 3]
    assert Check("rms", 0.50004, 0.5).cells[:4] == ("FAIL", "rms", "0.50004", "0.5")


def test_the_estimated_speed_damps_the_swing(design):
    def ringdown(*arguments):
        return damping_controller.ringdown(*damping_controller.swing(design, *arguments))

    without, damped = ringdown(0), ringdown(damping_controller.GAIN)
    assert damped[1] > 2 * without[1] > 0 and damped[2] < 0.6 * without[2]
    assert ringdown(damping_controller.GAIN, Faults(loss=1)) == without  # it has no other source of the speed
