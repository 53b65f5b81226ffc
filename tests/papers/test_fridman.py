"""Fridman, Shaked and Xie's filter: its certificates, and its promise in simulation."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest
from msgspec.structs import replace
from scipy.integrate import solve_ivp

from rotorwatch.errors import InputError, NoDesignError
from rotorwatch.papers.plant_file import PlantDesign, design_plant, load_plant, load_plant_design, make_plant
from rotorwatch.papers.problem import Samples, Solution

EXAMPLES = Path(__file__).parents[2] / "examples" / "papers"
VARIANTS = ["", "-delay-dependent", "-varying"]
SMALL = {"A0": [[-2]], "A1": [[-1]], "B": [[1, 0]], "C": [[1]], "D21": [[0, 0.5]], "L": [[1]], "delay_rates": [0]}


def small(**keys):
    return make_plant("fridman-shaked-xie", **SMALL | keys)


@cache
def example(variant="", rate=None):
    plant = load_plant(EXAMPLES / f"fridman-shaked-xie{variant}.toml")
    return design_plant(plant if rate is None else replace(plant, delay_rates=[rate] * 2))


def filter_of(design):
    return design.certificate["Af"], design.gain, design.certificate["Cf"], design.certificate["Df"]


def peak(design, v, delays):
    """The largest gain over frequency under constant delays, and where it is."""
    (Af, Bf, Cf, Df), s = filter_of(design), 1j * np.geomspace(0.01, 100, 300)[:, None, None]
    eye = np.eye(len(Af))
    x = np.linalg.inv(s * eye - v["A0"] - sum(v[f"A{i}"] * np.exp(-s * tau) for i, tau in enumerate(delays, 1)))
    x = x @ v["B"]
    error = v["L"] @ x + v["D"] - (Cf @ np.linalg.inv(s * eye - Af) @ Bf + Df) @ (v["C"] @ x + v["D21"])
    gains = np.linalg.norm(error, 2, axis=(1, 2))
    return gains.max(), abs(s[gains.argmax()].item())


def simulated_gain(design, v, delays, w, step):
    """Heun's method for the plant, with a row of `w` and of each of `delays` for each step; then the filter."""
    x, count = np.zeros((len(w), len(v["A0"]))), np.arange(len(w))
    past = [np.maximum(count - tau / step, 0) for tau in delays]

    def slope(k):
        total = v["A0"] @ x[k] + v["B"] @ w[k]
        for i, at in enumerate(past, 1):
            j, part = int(at[k]), at[k] % 1
            total += v[f"A{i}"] @ ((1 - part) * x[j] + part * x[min(j + 1, k)])
        return total

    for k in count[:-1]:
        first = slope(k)
        x[k + 1] = x[k] + step * first
        x[k + 1] = x[k] + step * (first + slope(k + 1)) / 2
    estimate = design.run(step * count, x @ v["C"].T + w @ v["D21"].T)["z1"]
    return np.linalg.norm(x @ v["L"][0] + w @ v["D"][0] - estimate) / np.linalg.norm(w)


def test_figures_are_no_worse_than_published():
    assert example().figures["gamma"] == pytest.approx(0.7869, rel=0.005)
    assert example("-delay-dependent").figures["gamma"] < 0.6784
    assert 0.9 * 1.2895 < example("", 0.5).figures["gamma"] < 1.2895
    assert 0.9 * 4.4899 < example("", 0.778).figures["gamma"] < 4.4899
    with pytest.raises(NoDesignError, match=r"Theorem 2.*lower delay_rates"):
        example("", 0.79)


@pytest.mark.parametrize("variant", VARIANTS)
def test_certificate_survives_saving_and_fails_when_spoilt(variant, tmp_path):
    example(variant).save(tmp_path / "design.json")
    design = load_plant_design(tmp_path / "design.json")
    gain, figures, found = design.gain, design.figures, design.certificate
    assert figures == example(variant).figures
    assert "from rest" in design.describe()[0][1]
    spoilt = [(gain + 0.5, figures, found), (gain, {"gamma": 0.99 * figures["gamma"]}, found)]
    spoilt += [(gain, {"gamma": -figures["gamma"]}, found)]
    spoilt += [(gain, figures, found | {name: found[name] + 0.5}) for name in ("Af", "Cf", "Df")]
    spoilt += [(gain, figures, found | {name: -found[name]}) for name in found if name[0] in "QSR"]
    for solution in spoilt:
        with pytest.raises(InputError, match="certificate fails"):
            PlantDesign(design.plant, *solution)
    with pytest.raises(InputError, match="certificate fails"):
        PlantDesign(replace(design.plant, max_delays=[3, 3]) if variant else example("", 0.5).plant, *design._solution)


@pytest.mark.parametrize(("variant", "rate"), [("", 0.5), ("-delay-dependent", None), ("-varying", None)])
def test_attenuation_holds_over_the_polytope_and_the_delays(variant, rate):
    design, rng = example(variant, rate), np.random.default_rng(1)
    gamma, vertices = design.figures["gamma"], design.plant.delay_plant().vertices
    most, time = np.array(design.plant.max_delays or [3, 3]), np.arange(0, 30, 0.02)
    inside = [
        {name: sum(share * v[name] for share, v in zip(shares, vertices, strict=True)) for name in vertices[0]}
        for shares in rng.dirichlet(np.ones(4), 4)
    ]
    cases = [(v, most * rng.random(2) ** 0.3) for v in (vertices + inside) * 5]
    v, worst = max(cases, key=lambda case: peak(design, *case)[0])
    highest, frequency = peak(design, v, worst)
    assert 0.4 * gamma < highest < gamma
    histories = [[np.full_like(time, tau) for tau in worst]]
    if limit := design.plant.delay_rates[0]:
        speed = 5 if limit >= 1 else limit
        histories += [[h / 2 * (1 + np.sin(2 * speed / h * time)) for h in most], [speed * time % h for h in most]]
    tone, noise = np.sin(frequency * time)[:, None], rng.normal(size=(150, 1)).repeat(10, axis=0)
    gains = [simulated_gain(design, v, delays, w, 0.02) for delays in histories for w in (tone, noise)]
    assert 0.85 * highest < max(gains) < gamma


def test_theorem_1_would_fail_under_a_varying_delay_and_the_direct_criterion_holds():
    keys = {"A0": [[-1, 0], [-0.05, -0.05]], "A1": [[0, 0], [0.05, 0]], "B": [[1], [0]], "C": [[0, 0]]}
    keys |= {"D21": [[1]], "L": [[0, 1]], "max_delays": [1]}
    constant, varying = design_plant(small(**keys, epsilon=[0])), design_plant(small(**keys, delay_rates=[0.5]))
    v, time = constant.plant.delay_plant().vertices[0], np.arange(0, 200, 0.05)
    case = v, [(1 + np.sin(time)) / 2], np.cos(time + 1)[:, None], 0.05
    assert peak(constant, v, [1])[0] < constant.figures["gamma"] < 0.5 * simulated_gain(constant, *case)
    assert simulated_gain(varying, *case) < varying.figures["gamma"]


@pytest.mark.parametrize("keys", [{}, {"max_delays": [0.3]}, {"max_delays": [0.3], "epsilon": [-0.3]}])
def test_units_do_not_matter(keys):
    design = design_plant(small(**keys, D=[[0.1, 0.2]]))
    assert peak(design, design.plant.delay_plant().vertices[0], [0.3])[0] < design.figures["gamma"]
    fast = {"A0": [[-2e3]], "A1": [[-1e3]], "B": [[1e5, 0]], "C": [[1e-3]], "D21": [[0, 0.05]], "L": [[10]]}
    fast |= {"D": [[100, 200]], "max_delays": [3e-4] if keys else None}
    assert design_plant(small(**keys | fast)).figures["gamma"] == pytest.approx(1e3 * design.figures["gamma"], rel=1e-3)


@pytest.mark.parametrize(
    ("keys", "error", "message"),
    [
        ({"C": [[1, 0]]}, InputError, "C has 2 columns"),
        ({"B": None}, InputError, "B is missing"),
        ({"vertices": [{}, {"A1": [[1, 2]]}]}, InputError, "vertex 2: A1 has 2 columns"),
        ({"vertices": [{}, {"A2": [[1]]}]}, InputError, "vertex 2: A2 must be given as at vertex 1"),
        ({"A2": [[0.1]]}, InputError, "delay_rates needs one number for each"),
        ({"delay_rates": [1]}, InputError, "delay_rates below 1"),
        ({"max_delays": [0]}, InputError, "max_delays must be above 0"),
        ({"epsilon": [0]}, InputError, "needs max_delays"),
        ({"epsilon": [0], "max_delays": [1], "delay_rates": [0.1]}, InputError, "constant delays only"),
        ({"A1": [[3]]}, NoDesignError, r"A0 \+ A1 to be stable"),
        ({"A0": [[0]]}, NoDesignError, "needs A0 to be stable"),
        ({"A0": [[0]], "max_delays": [2]}, NoDesignError, "direct criterion.*lower max_delays"),
        ({"A0": [[0]], "max_delays": [2], "epsilon": [0]}, NoDesignError, "Theorem 1.*lower max_delays"),
        ({"gamma": 0.01}, NoDesignError, "raise gamma"),
    ],
)
def test_messages_name_the_matrix_or_the_condition(keys, error, message):
    with pytest.raises(error, match=message):
        design_plant(small(**keys))


def test_run_agrees_with_an_independent_integration_at_uneven_steps():
    design, rng = example(), np.random.default_rng(2)
    (Af, Bf, Cf, Df), time, y = filter_of(design), rng.uniform(0.01, 0.5, 20).cumsum(), rng.normal(size=20)
    exact = solve_ivp(
        lambda t, x: Af @ x + Bf[:, 0] * np.interp(t, time, y), time[[0, -1]], [0, 0], t_eval=time, rtol=1e-9, atol=1e-9
    )
    assert design.run(time, y)["z1"] == pytest.approx(Cf[0] @ exact.y + Df[0] * y, abs=1e-6)


def test_run_follows_a_very_stiff_filter():
    stiff = Solution(np.array([[1e9]]), {}, {"Af": np.array([[-1e9]]), "Cf": np.eye(1), "Df": np.zeros((1, 1))})
    samples = Samples(np.array([0, 1, 1e4]), np.array([[0.0], [2], [-3]]), np.zeros((3, 0)))
    assert small().run(stiff, samples)["z1"] == pytest.approx([0, 2, -3], abs=1e-6)
