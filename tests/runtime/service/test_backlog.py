"""A fleet's tables on a clock that the tests turn."""

import asyncio
from types import SimpleNamespace

import pytest

from rotorwatch.runtime.service import backlog
from rotorwatch.runtime.service.site import load_site
from rotorwatch.runtime.service.site_estimator import SiteEstimator
from tests.support.fleet import fleet_messages, write_site


@pytest.fixture
def fleet(design, frames, tmp_path, monkeypatch):
    site = write_site(tmp_path, SimpleNamespace(url="mqtt://127.0.0.1"), 3, 'fleet = "f"')
    estimator, clock = SiteEstimator(load_site(site, lambda _: design)[0]), SimpleNamespace(now=0.0)
    monkeypatch.setattr(backlog, "time", SimpleNamespace(time=lambda: clock.now))
    waiting = backlog.Backlog(estimator, lambda rows: None, lambda work: work())

    def read(count):
        messages, sent = fleet_messages(frames[:count], 3, 1e9, 0.05)
        for clock.now, payload in messages:
            waiting.add(payload)
        return sent

    def accepted():
        return sum(estimator.engine.fates(index)["accepted"] for index in range(3))

    return SimpleNamespace(clock=clock, waiting=waiting, read=read, accepted=accepted)


def test_frames_that_were_read_in_time_are_used_however_long_they_wait(fleet):
    async def scenario():
        sent = fleet.read(60)
        assert fleet.accepted() == 0
        fleet.clock.now += 5
        while fleet.waiting.has_tables:  # noqa: ASYNC110
            await asyncio.sleep(0)
        assert fleet.accepted() == sent

    asyncio.run(scenario())


@pytest.mark.parametrize(("limit", "value"), [("LONGEST_WAIT_S", 0.5), ("MOST_BYTES", 8000)])
def test_a_loop_with_no_spare_time_keeps_a_bounded_backlog_and_loses_none_of_it(fleet, monkeypatch, limit, value):
    monkeypatch.setattr(backlog, limit, value)

    async def scenario():
        sent = fleet.read(100)
        assert sent / 2 < fleet.accepted() < sent
        fleet.waiting.finish()
        assert fleet.accepted() == sent

    asyncio.run(scenario())
