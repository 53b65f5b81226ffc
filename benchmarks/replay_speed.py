"""Replaying a day's log to Parquet, as the command, against pandas reading the same file.

python -m benchmarks.replay_speed [HOURS]
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

import rotorwatch
from benchmarks.tables import table
from tests.support.recordings import SIMULATED, read_frames

RATE, CHUNK = 60, 216_000
READ = (
    "import sys, time, pandas; wall, cpu = time.monotonic(), time.process_time(); pandas.read_csv(sys.argv[1]); "
    "print(time.monotonic() - wall, time.process_time() - cpu)"
)
# The command has no switch for the findings, so both are timed through the function that it calls.
WITH_FINDINGS = (
    "import sys, rotorwatch; from rotorwatch.replay.job import Job; "
    "from rotorwatch.runtime.findings.settings import FindingSettings as Settings; "
    "from rotorwatch.views.replay_files import replay_to_files; design, log, out, state = sys.argv[1:]; "
    "replay_to_files(Job(rotorwatch.load_design(design), log, findings=Settings(enabled=state == 'on')), out); "
    "print(state)"
)
# A child's peak memory starts from its parent's, so a small process stands between us and the one that is measured.
MEASURE = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
    "use = resource.getrusage(resource.RUSAGE_CHILDREN); print(use.ru_utime + use.ru_stime, use.ru_maxrss)"
)


def write_log(path: Path, hours: float) -> int:
    """A loaded unit with a wandering frequency, and noise of 0.1 % and 0.05°."""
    _, volts, v_angle, amperes, i_angle = read_frames(SIMULATED / "kundur-g3/pmu.csv")[:200, :5].mean(axis=0)
    random, count = np.random.default_rng(0), round(hours * 3600 * RATE)
    with path.open("wb") as file:
        file.write(b"time,v_mag_kv,v_ang_deg,i_mag_a,i_ang_deg,freq_hz\n")
        for start in range(0, count, CHUNK):
            t = np.arange(start, min(start + CHUNK, count)) / RATE
            noise, drift = random.standard_normal((5, len(t))), 360 * 0.02 * 50 * np.sin(t / 50) + 180
            columns = [
                (1767225600 + t).round(6),
                (volts * (1 + 1e-3 * noise[0])).round(5),
                ((v_angle + drift + 0.05 * noise[1]) % 360 - 180).round(4),
                (amperes * (1 + 1e-3 * noise[2])).round(2),
                ((i_angle + drift + 0.05 * noise[3]) % 360 - 180).round(4),
                (60 + 0.02 * np.cos(t / 50) + 1e-3 * noise[4]).round(5),
            ]
            pyarrow.csv.write_csv(
                pa.table(columns, list("abcdef")), file, pyarrow.csv.WriteOptions(include_header=False)
            )
    return count


def measure(*arguments: object) -> tuple[float, float, float, str]:
    """Wall seconds, CPU seconds, peak MB and the output of a Python process."""
    start = time.perf_counter()
    printed = subprocess.check_output([sys.executable, "-c", MEASURE, sys.executable, *map(str, arguments)], text=True)
    output, cpu, peak = printed.rsplit(maxsplit=2)
    return (
        time.perf_counter() - start,
        float(cpu),
        int(peak) / (1e6 if sys.platform == "darwin" else 1e6 / 1024),
        output,
    )


def main(hours: float) -> None:
    rows = []
    with tempfile.TemporaryDirectory() as name:
        design, log, out = (Path(name) / file for file in ("design.json", "log.csv", "out.parquet"))
        rotorwatch.save_design(
            rotorwatch.design_filter(rotorwatch.load_unit(SIMULATED / "kundur-g3/unit.toml")), design
        )
        command = ("-m", "rotorwatch", "replay", design, log, "-o", out)
        write_log(log, 0.001)
        measure(*command)  # fills the compiler's cache
        for span in (0.001, hours / 10, hours):
            count = write_log(log, span)
            os.sync()
            as_process, _, _, printed = measure("-c", READ, log)
            reading, reading_cpu = map(float, printed.split())
            wall, cpu, peak, output = measure(*command)
            assert f"{count} accepted" in output, output
            rows.append((span, reading, wall, round(peak), wall / reading, cpu / reading_cpu, wall / as_process))
        on, off = (
            min(measure("-c", WITH_FINDINGS, design, log, out, state)[:2] for _ in range(3)) for state in ("on", "off")
        )
    ratios = ("over read_csv", "in CPU time", "over a process that only reads")
    table(("hours", "read_csv (s)", "replay (s)", "peak memory (MB)", *ratios), rows)
    print(f"With findings over without: {on[0] / off[0]:.2f} in wall time, {on[1] / off[1]:.2f} in CPU time")


if __name__ == "__main__":
    main(float(sys.argv[1]) if len(sys.argv) > 1 else 24)
