"""A day of stream time at 59.9 Hz through the service's whole path short of the socket: decode, filter, encode."""

import sys
from collections import Counter
from itertools import pairwise

import numpy as np
import psutil

from benchmarks.tables import table
from rotorwatch import design_filter, load_unit
from rotorwatch.devices.frames import I_ANG, I_MAG, TIME, V_ANG, V_MAG, as_estimates
from rotorwatch.devices.link import LossyLink
from rotorwatch.devices.machines.simulator import Scenario, simulate
from rotorwatch.devices.quantities import wrap_degrees
from rotorwatch.devices.wire.json_packets import encode_estimate, encode_frame
from rotorwatch.runtime.service.site import Site
from rotorwatch.runtime.service.site_estimator import SiteEstimator
from rotorwatch.runtime.service.site_file import ServiceSettings
from tests.support.recordings import SIMULATED

START, RATE, TURN_DEG_PER_S = 1.8e9, 60, -36.0


def main(hours: int = 24) -> None:
    design, random = design_filter(load_unit(SIMULATED / "kundur-g3/unit.toml")), np.random.default_rng(0)
    steady, truth = simulate(design.unit, Scenario(duration=0.1, noise=False))
    estimator, link = SiteEstimator(Site.of_designs([design], ServiceSettings())), LossyLink(0.2, (0.01, 0.1), seed=1)
    sent, pending, hourly = Counter(), [], []
    for hour in range(hours):
        errors = []
        for minute in range(60 * hour, 60 * hour + 60):
            elapsed = (minute * 60 * RATE + np.arange(60 * RATE)) / RATE
            frames = np.tile(steady[0], (len(elapsed), 1))
            frames[:, TIME] = START + elapsed
            frames[:, [V_MAG, I_MAG]] *= 1 + 1e-3 * random.standard_normal((len(frames), 2))
            turned = TURN_DEG_PER_S * elapsed[:, None] + 0.05 * random.standard_normal((len(frames), 2))
            frames[:, [V_ANG, I_ANG]] = wrap_degrees(frames[:, [V_ANG, I_ANG]] + turned)
            frames, arrival = link.carry(frames, frames[:, TIME])
            packets = list(zip(arrival.tolist(), map(encode_frame, frames.tolist()), strict=True))
            (first, payload), (last, _) = packets[9], packets[-99]
            pending = sorted([*pending, *packets, (first + 1e-6, payload), (last, payload), (last, payload[:20])])
            sent.update(accepted=len(packets), duplicate=1, late=1, malformed=1)
            due = len(pending) if minute == 60 * hours - 1 else len(pending) - 20
            rows = np.concatenate([estimator.receive(0, payload, now) for now, payload in pending[:due]])
            pending = pending[due:]
            list(map(encode_estimate, as_estimates(rows)))
            health = estimator.review(0)
            rows = rows[rows["time"] > START + 2]
            errors.append(
                wrap_degrees(rows["delta_deg"] - truth["delta_deg"][0] - TURN_DEG_PER_S * (rows["time"] - START))
            )
        hourly.append(
            (hour + 1, float(np.sqrt(np.mean(np.concatenate(errors) ** 2))), psutil.Process().memory_info().rss / 1e6)
        )
    table(
        ["hour", "angle RMSE (°)", "memory (MB)"],
        [[h, f"{e:.4f}", f"{m:.1f}"] for h, e, m in hourly if h == 1 or h % 6 == 0],
    )
    table(["packets", *sent], [["sent", *sent.values()], ["counted", *(health.packets[fate] for fate in sent)]])
    assert +Counter(health.packets) == sent
    assert all(later[1] < 1.05 * hourly[0][1] and later[2] < hourly[0][2] + 5 for _, later in pairwise(hourly))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
