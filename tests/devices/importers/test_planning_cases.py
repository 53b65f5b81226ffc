"""`rotorwatch import` on the layouts, models and habits of real planning cases."""

import cmath

import numpy as np
import pytest
from msgspec import to_builtins
from msgspec.structs import replace

from rotorwatch import NoDesignError, design_filter, load_unit
from rotorwatch.design import aligned_search
from rotorwatch.design.summary import describe
from rotorwatch.devices.machines.region import LANDMARKS, capability_region, contains, steady_phasors
from tests.support.recordings import ROOT

PLANNING = ROOT / "tests/data/planning"
A = {"model": "genrou", "rated_mva": 320, "rated_kv": 18, "H": 3.9, "D": 0, "ra": 0.003, "xd": 1.85, "xq": 1.76}
A |= {"xd1": 0.29, "xq1": 0.48, "xd2": 0.21, "xl": 0.15, "Td10": 6.2, "Td20": 0.035, "Tq10": 0.7, "Tq20": 0.06}
A |= {"S10": 0.08, "S12": 0.32, "frequency_hz": 60}
B = {"model": "gensal", "rated_mva": 90, "rated_kv": 13.8, "H": 3.1, "D": 0, "ra": 0.004, "xd": 1.05, "xq": 0.68}
B |= {"xd1": 0.33, "xd2": 0.24, "xl": 0.16, "Td10": 7.4, "Td20": 0.045, "Tq20": 0.09, "S10": 0.11, "S12": 0.36}
A2, B2 = A | {"xq2": 0.21}, B | {"xq1": 0.68, "xq2": 0.27, "Tq10": 0}
PSLF, PSSE = {"curve": "quadratic"}, {"curve": "scaled-quadratic"}
HYDRO = {"model": "genrou", "Td20": 0.055, "Tq10": 0.25, "Tq20": 0.1, "H": 3.9, "xd": 0.8, "xq": 0.55, "xd1": 0.3}
HYDRO |= {"xq1": 0.55, "xd2": 0.28, "xl": 0.2, "S10": 0, "S12": 0}

# For each file: the machines at buses 101 and 102, and words of its note.
DYNAMICS = {
    "plant.dyr": (A, None, ""),
    "xpp-equals-xd1.dyr": (A | {"xd1": 0.21}, None, ""),
    "xpp-equals-xl.dyr": (A | {"xl": 0.21}, None, ""),
    "tq10-zero.dyr": (None, B | PSSE | {"model": "gensae"}, "one q-axis winding"),
    "xq1-equals-xq.dyr": (None, B | HYDRO, ""),
    "s12-large.dyr": (A | {"S10": 1.6, "S12": 6.2}, None, "far beyond a real machine's"),
    "gensal-high-xq.dyr": (None, B | {"xd": 1.95, "xq": 1.7}, ""),
    "inverter.dyr": (A, None, "REGCA1 at bus 103"),
    "gentpj.dyr": (A2 | {"model": "gentpj", "Kis": 0.05}, B2 | {"model": "gentpj", "Kis": 0}, ""),
    "genqec.dyr": (
        A2 | PSSE | {"model": "genqec", "Kw": 0.1},
        B2 | {"model": "genqec", "Kw": 0.2, "curve": "exponential"},
        "",
    ),
    "plant.dyd": (A | PSLF, B | PSLF | {"rated_mva": 95, "ra": 0.005}, "MBASE differs"),
    "gentpj.dyd": (A2 | PSLF | {"model": "gentpf"}, B2 | PSLF | {"model": "gentpj", "Kis": 0.06}, ""),
}


@pytest.fixture
def run(cli, tmp_path):
    """Gives (exit status, all that was printed, the units by bus), after replacing `old` in both files."""

    def run(dynamics, raw="plant.raw", *options, old="", new=""):
        texts = {name: (PLANNING / name).read_text() for name in (dynamics, raw)}
        assert any(old in text for text in texts.values())
        for name, text in texts.items():
            (tmp_path / name).write_text(text.replace(old, new, 1))
        files = [tmp_path / name for name in texts]
        status, out, err = cli("import", *files, "-o", tmp_path / "units", "--frequency", 60, "--force", *options)
        return status, out + err, {int(path.name[4:7]): load_unit(path) for path in tmp_path.glob("units/*")}

    return run


def has(unit, constants):
    found = to_builtins(unit.machine)
    return {key: found.get(key) for key in constants} == constants


@pytest.mark.parametrize("name", DYNAMICS)
def test_each_dynamics_file_gives_its_machines(run, name):
    *machines, note = DYNAMICS[name]
    expected = {bus: machine for bus, machine in zip((101, 102), machines, strict=True) if machine}
    status, said, units = run(name)
    assert status == 0 and units.keys() == expected.keys() and note in said
    assert all(has(units[bus], machine) for bus, machine in expected.items()), units


@pytest.mark.parametrize(
    ("name", "note"),
    [("plant", ""), ("rev23", "20 to 23 fits"), ("rev29", ""), ("rev30-unstated", "28 to 30 fits"), ("rev36", "")],
)
def test_each_load_flow_gives_the_machine_and_its_transformer(run, name, note):
    status, said, units = run("plant.dyr", f"{name}.raw", "--high-side")
    step_up = units[101].transformer
    assert status == 0 and has(units[101], A) and note in said and ("no revision" in said) == bool(note)
    assert (step_up.high_kv, step_up.x, step_up.tap) == pytest.approx((230, 0.13, 1), abs=1e-4)


def test_additions_to_a_case_must_hold_all_that_is_needed(run):
    text = (PLANNING / "plant.raw").read_text()
    added = "1" + text[1:]
    for old, new, reason in [
        ("101, 'ALDER", "104, 'ALDER", "0 records of bus 101"),
        ("101, '1 '", "101, '2 '", "0 generators"),
        ("0, 320.0, 0.003", "0,, 0.003", "MBASE is missing"),
    ]:
        status, said, units = run("plant.dyr", old=text, new=added.replace(old, new))
        assert status == 2 and not units and reason in said and "IC = 1" in said
    status, said, units = run("plant.dyr", old=text, new=added)
    assert status == 0 and has(units[101], A) and "note: the raw file has IC = 1" in said


@pytest.mark.parametrize(
    ("dynamics", "raw", "old", "new", "reason"),
    [
        ("plant.dyr", "rev30-unstated.raw", "'ALDER 1     ', 18.0, 2,", "18.0, 2, 'ALDER 1',", "fit no layout"),
        ("plant.dyr", "rev36.raw", " 36, 0, 1, 60.00", "", "fit no layout"),
        ("plant.dyr", "rev23.raw", "0 100.0", "0 100.0 30", "correct REV"),
        ("plant.dyr", "rev23.raw", "101 2 0.0 0.0", "101 2 9.0 3.0", "shared with a load"),
        ("plant.dyr", "rev23.raw", "1\n0\n0\n", "1\n0\n200 101 1 0 1.1 .9 1.1 .9 .01 2\n0\n", "correction tables"),
        ("plant.dyr", "rev36.raw", "33, 0, 0.0", "33, 1, 0.0", "correction tables"),
        ("plant.dyr", "plant.raw", "GENROU", "GENTPF", "write it as GENTPJ1"),
        ("plant.dyr", "plant.raw", "GENROU", "GENTPJ1", "has 14 constants, and needs 16"),
        ("plant.dyr", "plant.raw", "6.2 0.035", "6.2 0", "Td20 = 0 must be above 0"),
        ("plant.dyr", "plant.raw", "3.9 0.0", "3.9 -1", "D = -1 must be 0 or more"),
        ("plant.dyr", "plant.raw", "3.9 0.0", "3.9 1E9", "D = 1e+09 must be at most 1e+06"),
        ("plant.dyr", "plant.raw", "0.08 0.32", "0.08 0", "S12 = 0 must be greater"),
        ("genqec.dyr", "plant.raw", "0.1 /", "0.1 0 /", "has 18 constants, and needs 17"),
        ("genqec.dyr", "plant.raw", "1  1  6.2", "1  3  6.2", "numbered 3"),
        ("genqec.dyr", "plant.raw", "'GENQEC' 1 ", "'USRMDL' 1 'GENQECU' 1 1 2 16 6 1", "NI and NC"),
        ("plant.dyd", "plant.raw", '"h" 3.9 ', "", "has the label d where PSLF has h"),
        ("plant.dyd", "plant.raw", '"h" 3.9 ', '"h" ', "no constant after the label 'h'"),
        ("plant.dyd", "plant.raw", '"h" 3.9 ', '"h" 3,9 ', "has the label d where"),
        ("plant.dyd", "plant.raw", "mva=320.0", "mwcap=320.0", "only mva="),
        ("plant.dyd", "plant.raw", "mva=320.0", "mva=0", "mva is 0"),
        ("plant.dyd", "plant.raw", ' "1 " :', ' "1 "', "line 4: is not a record"),
        ("plant.dyd", "plant.raw", ' "h" 3.9', '\n"h" 3.9', "line 5: is not a record"),
        ("gentpj.dyd", "plant.raw", "gentpf", "gentpj", "has 19 constants, where the model has 20"),
        ("gentpj.dyd", "plant.raw", "gentpf", "genrou", "has the label lppq where PSLF has ll"),
        ("gentpj.dyd", "plant.raw", "gentpf", "genqec", "not read from a .dyd file"),
    ],
    ids=lambda text: text[:14],
)
def test_what_could_be_misread_is_refused_with_the_reason(run, dynamics, raw, old, new, reason):
    status, said, units = run(dynamics, raw, "--high-side", "--bus", 101, old=old, new=new)
    assert status == 2 and reason in said and not units


@pytest.mark.parametrize(
    ("dynamics", "old", "new", "constants", "note"),
    [
        ("plant.dyr", "0.08 0.32", "1e-99 0.32", {"S10": 0}, "no saturation"),
        ("plant.dyr", "0.08 0.32", "1e-6 0", {"S10": 0, "S12": 0}, "taken as no saturation"),
        ("xpp-equals-xd1.dyr", "0.035", "0", {"Td20": 0.03}, "no d-axis damper"),
        ("plant.dyr", "0.06  3.9 0.0  1.85 1.76 0.29 0.48", "0 3.9 0 1.85 1.76 0.29 0.21", {"Tq20": 0.03}, "no q-axis"),
        ("plant.dyr", " 0.7 ", " 0 ", {"model": "gensae", "xq": 1.76}, "x′q = 0.48 has no effect"),
        ("gentpj.dyr", " 0.7 ", " 0 ", {"model": "gentpj", "xq1": 1.76, "Tq10": 0}, "x′q = 0.48 has no effect"),
        ("xq1-equals-xq.dyr", " 0.25 ", " 0.1 ", {"model": "gensae", "Tq20": 0.1}, "one q-axis winding"),
        ("xq1-equals-xq.dyr", " 0.25 ", " 999 ", {"model": "gensae", "Tq20": 0.1}, "one q-axis winding"),
        ("plant.dyr", " 0.7 ", " 999 ", {"model": "genrou", "Tq10": 999}, "T′q0 = 999 s is far beyond"),
        ("plant.dyr", "0.06  3.9 0.0  1.85 1.76 0.29 0.48", "1 3.9 0 1.85 1.76 0.29 0.21", {"Tq20": 0.03}, "for 1,"),
        ("genqec.dyr", "1  1  6.2", "1 -1 6.2", {"S10": 0, "S12": 0}, "no saturation"),
        ("genqec.dyr", "1  1  6.2", "1 2 6.2", PSLF, ""),
        ("genqec.dyr", "250.0, 60.0", "576, 0", {"rated_mva": 640, "Kw": 0.2, "xq2": 0.42}, "not its rating"),
        ("plant.dyd", "mva=320.0", "", {"rated_mva": 320}, "has no mva="),
        ("plant.dyd", "18.00", "20.0", {"rated_kv": 18}, "20 kV in the dyd file"),
        ("plant.dyd", '"h" 3.9 "d" 0.0', '"D" 0.5 "H" 3.9', {"H": 3.9, "D": 0.5}, "taken by their labels"),
        ("plant.dyd", "0.005 0.0 0.0", "0.005", {"H": 3.9}, "13 constants of 15"),
        ("plant.dyd", "#genrou", "list of out of service models\ngenrou", {"H": 3.9}, "1 of 1 machines"),
        ("plant.dyd", "#genrou", 'regc_a 103 "PV" 0.69 "1" : #9 mva=60 1 10\n#', {"H": 3.9}, "an inverter"),
        (
            "plant.dyd",
            "genrou  101",
            'gencls 101 "" 18 "1" : 4 1 0.01 0.3 0 0\n#',
            {"xd1": 0.3, "ra": 0.01, "H": 4},
            "",
        ),
    ],
    ids=lambda value: str(value)[:14],
)
def test_a_habit_is_read_as_it_was_meant_and_noted(run, dynamics, old, new, constants, note):
    status, said, units = run(dynamics, old=old, new=new)
    assert status == 0 and has(units[min(units)], constants) and note in said


def test_a_round_rotor_without_its_slow_winding_keeps_its_steady_angle(run):
    salient = run("tq10-zero.dyr")[2][102].machine
    round_rotor = run("tq10-zero.dyr", old=" 0.0 0.09", new=" 0.2 0.09")[2][102].machine
    one, other = (steady_phasors(machine, np.array(0.8 + 0.3j), 1.02)[1] for machine in (salient, round_rotor))
    assert type(salient) is not type(round_rotor) and cmath.isclose(one, other)


def test_the_default_region_holds_rated_load_behind_a_large_subtransient_reactance(run):
    unit = run("plant.dyr", old="0.29 0.48 0.21", new="0.62 0.9 0.51")[2][101]
    rated = steady_phasors(unit.machine, np.array([*LANDMARKS.values()]), 1.05)
    assert contains(capability_region(unit.machine, unit.region), *rated).all()
    assert capability_region(unit.machine, replace(unit.region, e2_max=1.2)).e2_max == 1.2


def test_a_dyd_file_is_known_under_any_name(cli, tmp_path):
    (tmp_path / "models.txt").write_text((PLANNING / "plant.dyd").read_text())
    status, out, _ = cli("import", tmp_path / "models.txt", PLANNING / "plant.raw", "-o", tmp_path)
    assert status == 0 and "2 of 2 machines" in out


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in DYNAMICS if name not in ("plant.dyr", "inverter.dyr")])
def test_a_machine_that_imports_designs_over_the_capability_curve(run, name):
    for unit in run(name)[2].values():
        design = design_filter(unit)
        assert design.unit.region.cuts and design.figures["error_vs_kalman"] < 1.3
        said = dict(describe(design))
        assert ("approximates" in said["Not guaranteed"]) == name.startswith(("gentpj", "genqec"))
        assert "Not certified" not in said["Region"] or name == "s12-large.dyr"


def test_a_design_names_an_unreal_saturation_before_it_searches_and_if_it_is_refused(run, monkeypatch):
    monkeypatch.setattr(aligned_search, "_search", lambda *_: None)
    unit, said = run("s12-large.dyr")[2][101], []
    with pytest.raises(NoDesignError, match=r"S10 = 1\.6 and S12 = 6\.2, is far beyond"):
        design_filter(unit, "aligned", note=said.append)
    with pytest.raises(NoDesignError, match="link; give a small"):
        design_filter(run("plant.dyr")[2][101], "aligned", note=said.append)
    assert len(said) == 1 and "S10 = 1.6 and S12 = 6.2" in said[0]
