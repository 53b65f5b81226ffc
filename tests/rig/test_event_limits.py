import pytest

from rotorwatch.rig.answers import Answers
from tests.rig.test_hil import EXAMPLES, failures, scenario  # noqa: F401
from tests.support.servers import Listener


def test_the_example_passes(cli, design_file):
    status, out, _ = cli("hil", EXAMPLES / "events.toml", "--design", design_file("kundur-g3"))
    assert status == 0 and "require.disturbance" in out, out


@pytest.mark.parametrize(
    ("limits", "failed"),
    [
        ('require = [{ kind = "disturbance" }, { kind = "pole_slip" }]', ["require.pole_slip"]),
        ('require = [{ kind = "disturbance", by_s = 1.9 }]', ["require.disturbance"]),
        ('forbid = ["pole_slip", "disturbance"]', ["forbid.disturbance"]),
    ],
)
def test_the_verdict_names_the_event(cli, scenario, design_file, tmp_path, limits, failed):  # noqa: F811
    file = scenario(limits, rest='simulation.event = [{ kind = "fault", at = 2 }]', duration=3)
    outputs = "--junit", tmp_path / "out.xml", "--report", tmp_path / "out.html"
    assert cli("hil", file, "--design", design_file("kundur-g3"), *outputs)[0] == 1
    assert failures(tmp_path / "out.xml") == failed and f"FAILED: {failed[0]}" in (tmp_path / "out.html").read_text()


def test_events_are_heard_through_a_broker(cli, scenario, design_file, mosquitto, processes):  # noqa: F811
    processes.start("run", design_file("kundur-g3"), "--broker", mosquitto.url, "--clock", "stream")
    with Listener(mosquitto) as listener:
        listener.await_state("kundur-g3", "online")
    device = f"mode = 'real-time'\nbroker.url = '{mosquitto.url}'\nevents_topic = 'rotorwatch/kundur-g3/event'"
    limits = 'missing = 60\nrequire = [{ kind = "disturbance", from_s = 2, by_s = 2.5 }]'
    status, out, _ = cli("hil", scenario(limits, device, 'simulation.event = [{ kind = "fault", at = 2 }]', duration=3))
    assert status == 0, out


def test_an_event_counts_once_and_nonsense_is_noted():
    answers = Answers(60, 30)
    for payload in (b'{"kind": "misfit", "raised": 1}', b'{"kind": "misfit", "raised": 1, "end": 2}', b"[", b"{}"):
        answers.receive_event(payload)
    assert (len(answers.events), answers.unreadable_events) == (1, 2)


@pytest.mark.parametrize(
    ("limits", "device", "complaint"),
    [
        ('forbid = ["pole_slip"]', "url = 'udp://127.0.0.1:9'", "publishes none"),
        ('forbid = ["slip"]', "", "limits.forbid"),
        ('forbid = ["separation"]', "", "several units"),
        ('forbid = ["misfit"]\nrequire = [{ kind = "misfit" }]', "", "both required and forbidden"),
        ('require = [{ kind = "misfit", by_s = 5 }]', "", "ends before"),
    ],
)
def test_limits_on_events_that_cannot_be_judged_are_refused(cli, scenario, limits, device, complaint):  # noqa: F811
    status, _, error = cli("hil", scenario(limits, device))
    assert status == 2 and complaint in error
