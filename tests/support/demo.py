"""What any run of the demo must have said and left."""

import re

import numpy as np
import pandas as pd
import pytest


def require_the_story(said, where, folder="rotorwatch-demo"):
    words, folder = " ".join(said.split()), where / folder
    calibrated, data_sheet = map(float, re.search(r"error was ([\d.]+)° RMS.*? it is ([\d.]+)°", words).groups())
    assert calibrated < 0.5 and data_sheet > 2
    assert 100 < int(re.search(r"(\d+) of 901 packets were lost", words)[1]) < 260
    # The events stand among the stream's rows, as they were raised.
    assert re.search(r" 2 s .*>> Disturbance.* 10 s .*>> Loss of excitation.* 14 s ", words)
    assert (folder / "report.html").exists() and str(folder / "report.html") in said
    assert (folder / "calibration.html").exists() and (where / "rotorwatch-demo.png").stat().st_size > 10_000
    # The report's estimates come from the recording, and must have the error that was measured live.
    estimates, truth = (pd.read_csv(folder / name) for name in ("estimates.csv", "truth.csv"))
    errors = (estimates.delta_deg - truth.delta_deg)[2 * 60 : 11 * 60]
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(calibrated, abs=0.01)
