"""The report of a day's log: its size, and how long Chromium takes to open it.

The peer is Plotly's own page for one plot of a few points, which is the least that any page with that library costs.

python -m benchmarks.day_report [HOURS]
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import plotly.graph_objects as go

import rotorwatch
from benchmarks.replay_speed import RATE, measure, write_log
from benchmarks.tables import table
from rotorwatch.devices.frames import I_ANG, V_ANG, Frame
from tests.support.browser import Tab, chromium
from tests.support.recordings import SIMULATED, read_frames

FAULTS, REPEATS = 40, 5
FIRST_PLOT, ALL_PLOTS = ".js-plotly-plot .main-svg", "body[aria-busy=false]"


def add_faults(log: Path) -> None:
    """More of them than the report has room to keep whole, so that it is as large as it gets."""
    day, fault = pd.read_csv(log, engine="pyarrow"), read_frames(SIMULATED / "kundur-g3/pmu.csv")
    fault[:, [V_ANG, I_ANG]] = np.unwrap(fault[:, [V_ANG, I_ANG]], period=360, axis=0)
    change = fault[:, 1:6] - fault[:200, 1:6].mean(axis=0)
    change[-600:] *= np.cos(np.linspace(0, np.pi / 2, 600))[:, None] ** 2  # back to where the day is
    values = day.to_numpy(copy=True)
    for start in np.linspace(0, len(day), FAULTS + 2)[1:-1].astype(int):
        values[start : start + len(fault), 1:] += change
    values[:, [V_ANG, I_ANG]] = (values[:, [V_ANG, I_ANG]] + 180) % 360 - 180
    pd.DataFrame(values.round(6), columns=Frame._fields[:6]).to_parquet(log.with_suffix(".parquet"))


def opening_times(page: Path, *selectors: str) -> np.ndarray:
    """Seconds until each selector is on the page; the median over browsers that have never seen it."""
    times = []
    for _ in range(REPEATS):
        with chromium() as browser:
            tab, start = Tab(browser), time.perf_counter()
            tab.open(page)
            for selector in selectors:
                tab.page.wait_for_selector(selector, state="attached")
                times.append(time.perf_counter() - start)
            assert not tab.errors + tab.outside
    return np.median(np.reshape(times, (REPEATS, -1)), axis=0)


def main(hours: float) -> None:
    with tempfile.TemporaryDirectory() as name:
        design, log, report, peer = (Path(name) / file for file in ("d.json", "log.csv", "report.html", "peer.html"))
        unit = rotorwatch.load_unit(SIMULATED / "kundur-g3/unit.toml")
        rotorwatch.save_design(rotorwatch.design_filter(unit), design)
        frames = write_log(log, hours)
        add_faults(log)
        command = ("-m", "rotorwatch", "replay", design, log.with_suffix(".parquet"), "--report", report)
        making, _, memory, output = measure(*command)
        assert f"{frames} accepted" in output and output.count("Disturbance:") >= FAULTS, output
        go.Figure(go.Scatter(y=[0, 1, 0])).write_html(peer)
        (first, whole), (bare,) = opening_times(report, FIRST_PLOT, ALL_PLOTS), opening_times(peer, FIRST_PLOT)
        sizes = [page.stat().st_size / 1e6 for page in (report, peer)]
    rows = [("size (MB)", *sizes), ("until the first plot (s)", first, bare), ("until every plot (s)", whole, bare)]
    header = [f"{hours:g} h at {RATE} frames/s", "the report", "Plotly's least page", "ratio"]
    table(header, [(*row, row[1] / row[2]) for row in rows])
    print(f"Made in {making:.0f} s, with {memory:.0f} MB of memory.")


if __name__ == "__main__":
    main(float(sys.argv[1]) if len(sys.argv) > 1 else 24)
