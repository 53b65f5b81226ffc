"""The text and the keys of an `oscillation`."""

from typing import Any

from rotorwatch.devices.machines.unit import Unit, phasor_machine
from rotorwatch.runtime.findings.ringdown import Mode
from rotorwatch.runtime.findings.swing_source import Source

Words = tuple[str, dict[str, Any]]

_ADVICE = {
    "governor": "this unit's turbine drives it, so check the governor, the valves and the load set-point",
    "exciter": "this unit's field drives it, so check the voltage regulator, its limiters and the stabiliser",
    "outside": "this unit only answers it, so look for the source elsewhere",
    "unknown": "the evidence does not tell whether this unit drives it, so compare it with its neighbours",
    "misfit": "its source cannot be judged while the unit file misfits",
    "angle": "its source cannot be judged without the voltage's angle",
}


def _rounded(value: float) -> float:
    return float(f"{value:.4g}")


def _megawatts(unit: Unit, size: float) -> float:
    return _rounded(size * phasor_machine(unit).rated_mva)


def lasting_words(unit: Unit, hertz: float, p: float, q: float, source: Source, hindrance: str | None) -> Words:
    mw, mvar = _megawatts(unit, p), _megawatts(unit, q)
    size = f"±{mw:.1f} MW and ±{mvar:.1f} Mvar"
    text = f"A lasting swing at {hertz:.2f} Hz reaches {size}; {_ADVICE[hindrance or source]}."
    keys = {"frequency_hz": _rounded(hertz), "damping_ratio": None, "size_mw": mw, "size_mvar": mvar}
    return text, keys | {"source": source, "modes": []}


def ringdown_words(unit: Unit, modes: list[Mode], size: float) -> Words:
    listed = [
        {
            "frequency_hz": _rounded(mode.hertz),
            "damping_ratio": _rounded(mode.damping),
            "damping_spread": _rounded(mode.spread),
            "size_mw": _megawatts(unit, mode.size),
        }
        for mode in modes
    ]
    mw, weakest = _megawatts(unit, size), min(modes, key=lambda mode: mode.damping)
    advice = "nothing needs to drive it"
    if weakest.damping < 0.03:
        advice = f"the mode at {weakest.hertz:.2f} Hz is poorly damped, so check the stabilisers"
    text = (
        f"A swing of ±{mw:.1f} MW dies away at {modes[0].hertz:.2f} Hz with "
        f"a damping ratio of {100 * modes[0].damping:.1f} %; {advice}."
    )
    keys = {key: listed[0][key] for key in ("frequency_hz", "damping_ratio")}
    return text, keys | {"size_mw": mw, "size_mvar": None, "source": "unknown", "modes": listed}
