import asyncio
import json
import signal

import pyarrow.csv
import pytest

from rotorwatch import Frame
from rotorwatch.devices.wire.json_packets import encode_frame
from rotorwatch.replay.output import write_columns
from rotorwatch.runtime.engine.core import Engine
from rotorwatch.runtime.service.site import Site
from rotorwatch.runtime.service.site_file import ServiceSettings
from rotorwatch.runtime.service.supervisor import Service
from rotorwatch.runtime.transport import mqtt_connection as session
from rotorwatch.runtime.transport.broker import BrokerAccess
from tests.conftest import KUNDUR
from tests.support.servers import Listener, wait_until
from tests.support.thesis_cases import CASES, run_case

NAME = "kundur-g3"


def renamed(design_file, name, path):
    document = json.loads(design_file.read_text())
    document["unit"]["name"] = name
    path.write_text(json.dumps(document))
    return path


def test_live_estimates_equal_replayed_ones_for_both_filters(cli, designs, design_file, mosquitto, processes, tmp_path):
    jobs = {NAME: (design_file(NAME), KUNDUR / "pmu.csv", ("--loss", 0.2, "--delay", "0.01:0.1", "--seed", 2))}
    for case, (loss, (low, high), _, _) in CASES.items():
        (frames, _), _ = run_case(designs("thesis-generator").unit, case)
        write_columns(tmp_path / f"{case}.csv", dict(zip(Frame._fields, frames.T, strict=True)))
        path = renamed(design_file("thesis-generator"), case, tmp_path / f"{case}.json")
        jobs[case] = path, tmp_path / f"{case}.csv", ("--loss", loss, "--delay", f"{low}:{high}", "--seed", 1)
    service = processes.start("run", *(job[0] for job in jobs.values()), "--broker", mosquitto.url, "--clock", "stream")
    with Listener(mosquitto) as listener:
        for name, (_, log, link) in jobs.items():
            listener.await_state(name, "online")
            assert cli("publish", log, "--unit", name, "--broker", mosquitto.url, "--speed", 50, *link)[0] == 0
        for name, (path, log, link) in jobs.items():
            cli("replay", path, log, "-o", tmp_path / "out.csv", *link)
            replayed = pyarrow.csv.read_csv(tmp_path / "out.csv").to_pylist()
            wait_until(lambda: len(listener.estimates(name)) >= len(replayed) - 8)  # noqa: B023
            live = listener.estimates(name)[:]
            assert live == replayed[: len(live)]
        service.send_signal(signal.SIGTERM)
        assert service.wait(30) == 0
        listener.await_state(NAME, "offline")


def test_the_service_carries_on_through_a_broker_restart(design_file, frames, mosquitto, processes):
    mosquitto.kill()
    service = processes.start("run", design_file(NAME), "--broker", mosquitto.url, "--clock", "stream")
    wait_until(lambda: "retrying" in service.output())
    for part in (frames[:100], frames[100:200]):
        mosquitto.start()
        with Listener(mosquitto) as listener:
            listener.await_state(NAME, "online")
            for frame in part:
                listener.client.publish(f"pmu/{NAME}", encode_frame(frame.tolist()))
            wait_until(lambda: len(listener.estimates(NAME)) == 100)
        mosquitto.kill()
    assert service.poll() is None


def test_bad_packets_are_counted_and_change_nothing(design, design_file, frames, mosquitto, processes, tmp_path):
    name, topic = "a/+#", "a%2F%2B%23"
    path = renamed(design_file(NAME), name, tmp_path / "d.json")
    service = processes.start("run", path, "--broker", mosquitto.url, "--clock", "stream")
    junk = [b"", b"\xff\xfe", b"[]", b'{"time": NaN}', b'{"time": "now"}', b'{"x":' + b"[" * 9000, b" " * 1_000_000]
    with Listener(mosquitto) as listener:
        listener.await_state(topic, "online")
        for k, frame in enumerate(frames[:70]):
            listener.client.publish(f"pmu/{topic}", junk[k % 7])
            listener.client.publish(f"pmu/{topic}", json.dumps({"time": frame[0], "v_mag_kv": None}) if k > 9 else b"")
            listener.client.publish(f"pmu/{topic}", encode_frame(frame.tolist()))
        wait_until(lambda: len(listener.estimates(topic)) == 70)
        assert [row["delta_deg"] for row in listener.estimates(topic)] == list(
            Engine([design]).feed(frames[:70])["delta_deg"]
        )
    service.send_signal(signal.SIGINT)
    assert service.wait(30) == 0
    assert "70 accepted, 60 invalid, 60 malformed, 20 oversized" in service.output()


def test_on_the_wall_clock_deadlines_pass_without_packets_and_a_kill_leaves_the_will(
    cli, design_file, mosquitto, processes, tmp_path
):
    service = processes.start("run", design_file(NAME), "--broker", mosquitto.url, "--wait", 1.5)
    (tmp_path / "log.csv").write_text("\n".join((KUNDUR / "pmu.csv").read_text().splitlines()[:31]))
    with Listener(mosquitto) as listener:
        listener.await_state(NAME, "online")
        _, _, err = cli("publish", tmp_path / "log.csv", "--unit", NAME, "--broker", mosquitto.url)
        assert "moved to the present" in err
        wait_until(lambda: len(listener.estimates(NAME)) > 91)
        statuses = [row["status"] for row in listener.estimates(NAME)[:91]]
        assert statuses == ["measured"] * 30 + ["predicted"] * 60 + ["stale"]
        assert listener.estimates(NAME)[90]["delta_deg"] is None
        service.kill()
        listener.await_state(NAME, "offline")


def test_a_failure_inside_stops_the_service(design, frames, mosquitto, monkeypatch):
    service = Service(Site.of_designs([design], ServiceSettings(clock="stream")), BrokerAccess.parse(mosquitto.url))
    monkeypatch.setattr(Engine, "push", lambda *_, **__: 1 / 0)
    with Listener(mosquitto) as listener:
        listener.client.publish(f"pmu/{NAME}", encode_frame(frames[0].tolist()), retain=True)
        with pytest.raises(ZeroDivisionError):
            asyncio.run(asyncio.wait_for(service.run(), 30))
        listener.await_state(NAME, "offline")


def test_a_full_outbox_sheds_its_oldest(mosquitto, monkeypatch):
    monkeypatch.setattr(session, "OUTBOX_LIMIT", 5)
    connection = session.MqttConnection(BrokerAccess.parse(mosquitto.url), "x", "rotorwatch/x/status", {})
    for k in range(20):
        connection.send("rotorwatch/x/estimate", b"%d" % k)

    async def briefly():
        task = asyncio.create_task(connection.run())
        await asyncio.to_thread(listener.await_state, "x", "online")
        connection.stop()
        await task

    with Listener(mosquitto) as listener:
        asyncio.run(briefly())
        listener.await_state("x", "offline")
        assert (listener.estimates("x"), connection.unsent) == ([15, 16, 17, 18, 19], 15)


def test_publish_names_a_broker_that_is_down(cli, mosquitto):
    mosquitto.kill()
    status, _, err = cli("publish", KUNDUR / "pmu.csv", "--unit", NAME, "--broker", mosquitto.url)
    assert status == 1 and str(mosquitto.port) in err


def test_two_designs_of_one_name_are_refused(cli, design_file, mosquitto):
    status, _, err = cli("run", design_file(NAME), design_file(NAME), "--broker", mosquitto.url)
    assert status == 2 and "own name" in err
