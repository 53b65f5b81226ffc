"""The first replay, with a cold cache, beside the same command when warm. A folder given is a checkout to compare with.

python -m benchmarks.first_run [CHECKOUT]
"""

import os
import subprocess
import sys
import tempfile
import time

from benchmarks.tables import table
from tests.support.recordings import ROOT

STORED = ROOT / "tests/data/format-1"


def replay(checkout: str, folder: str) -> tuple[float, float]:
    """Seconds until the first line on stderr, and until the end."""
    command = [
        sys.executable,
        "-m",
        "rotorwatch",
        "replay",
        STORED / "aligned.json",
        STORED / "recording",
        "-o",
        "o.csv",
    ]
    start, settings = time.perf_counter(), os.environ | {"PYTHONPATH": checkout, "NUMBA_CACHE_DIR": folder}
    with subprocess.Popen(command, cwd=folder, env=settings, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as run:
        said = time.perf_counter() - start if b"Compiling" in run.stderr.readline() else float("nan")
        run.stderr.read()
    assert run.returncode == 0
    return said, time.perf_counter() - start


if __name__ == "__main__":
    rows = []
    for name, checkout in [("this one", str(ROOT)), *((other, other) for other in sys.argv[1:])]:
        with tempfile.TemporaryDirectory() as folder:
            rows.append([name, *replay(checkout, folder), replay(checkout, folder)[1]])
    table(["checkout", "says that it is compiling (s)", "first replay (s)", "second (s)"], rows)
