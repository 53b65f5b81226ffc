"""Estimates against saved results of ANDES and TOPS; benchmarks/other_simulators.py renews them."""

import numpy as np
import pytest

from rotorwatch import design_filter
from rotorwatch.design import aligned_search
from tests.support.other_simulators import errors, load_result, unit_of

LIMITS = {"delta_deg": 0.05, "speed_pu": 5e-5, "eq1_pu": 1e-3, "ed1_pu": 2e-3, "tm_pu": 5e-3, "efd_pu": 0.1}


@pytest.mark.parametrize("model", ["classical", "gensal", "two-axis"])
def test_each_model_follows_another_simulator_through_a_fault(model, monkeypatch):
    monkeypatch.setattr(aligned_search, "STEPS", 2)  # further steps only polish the gains
    result = load_result(model)
    found = errors(design_filter(unit_of(model)), result)
    assert np.ptp(result["delta_deg"]) > 10 and len(found) >= 4
    assert {name: error for name, error in found.items() if not error < LIMITS[name]} == {}
