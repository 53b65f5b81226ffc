"""`rotorwatch import`, on small cases of our own and, where it is installed, on those of ANDES."""

import random
import re
from pathlib import Path

import pytest
from msgspec.structs import asdict

from rotorwatch import load_unit
from tests.support.andes_cases import CASES, andes_cases
from tests.support.other_simulators import OTHER

RAW = (OTHER / "case.raw").read_text()
DYR = """1 'GENROU' 1  7 0.03 0.6 0.05  3.5 1
  1.9 1.8 0.32 0.5 0.24 0.14  0.1 0.4 / a remark
1 'SEXS' 1  0.1 10 100 0.1 0 5 /
"""
GENERATOR = RAW.split("\n")[10]
TRANSFORMER = RAW.partition("BEGIN TRANSFORMER DATA\n")[2].partition("0 / END")[0]
RATINGS = {"rated_mva": 250, "rated_kv": 15.75, "frequency_hz": 50, "H": 3.5, "D": 1, "ra": 0.002}
SALIENT = {"Td10": 7, "Td20": 0.03, "Tq20": 0.05, "xd": 1.9, "xq": 1.8, "xd1": 0.32, "xd2": 0.24, "xl": 0.14}
SALIENT |= {"S10": 0.1, "S12": 0.4}
ROUND = SALIENT | {"Tq10": 0.6, "xq1": 0.5}
STEP_UP = {"high_kv": 400, "r": 0.004 * 250 / 280, "x": 0.125, "tap": 1.04, "shift_deg": 30}


@pytest.fixture
def run(cli, tmp_path, monkeypatch):
    """Gives (exit status, all that was printed, the units by name), from an empty folder unless `keep`."""
    monkeypatch.chdir(tmp_path)

    def run(*options, dyr=DYR, raw=RAW, encoding="utf-8", keep=False):
        for path in () if keep else list(Path("units").glob("*")):
            path.unlink()
        Path("c.dyr").write_text(dyr, encoding)
        Path("c.raw").write_text(raw, encoding)
        status, out, err = cli("import", "c.raw", "c.dyr", "-o", "units", *options)
        return status, out + err, {unit.name: unit for unit in map(load_unit, Path("units").glob("*"))}

    return run


def constants(unit):
    return {key: value for key, value in asdict(unit.machine).items() if key != "curve"}


def in_revision(revision):
    raw = RAW.replace(" 33,", f" {revision},", 1)
    if revision == 30:
        raw = raw.replace(", 30, 0, 1, 50.00 /", " / PSS/E-30.0").replace(",1,1,1,1.0", ",0,0,1,1,1.0", 4)
        return raw.replace("FIXED SHUNT DATA\n0 / END OF FIXED SHUNT DATA, BEGIN ", "")
    if revision >= 34:
        raw = "@!IC,SBASE,REV\n" + raw.replace("BUS 3\n", "BUS 3\nGENERAL, THRSHZ=0.0001\n0 / BEGIN BUS DATA\n@! I\n")
        raw = raw.replace("BEGIN TRANS", "BEGIN SYSTEM SWITCHING DEVICE DATA\n2,3,'1',1E-4\n0 / BEGIN TRANS")
        raw = raw.replace("1.04,0.0,30.0,", "1.04,0.0,30.0," + "0," * (revision - 25))
    return raw.replace(",0,250.0", ",0,0,250.0") if revision == 35 else raw


@pytest.mark.parametrize("model", ["GENROU", "GENROE", "GENSAL", "GENSAE", "GENCLS"])
def test_each_constant_lands_under_its_own_name(run, model):
    dyr, expected = DYR.replace("GENROU", model), ROUND
    if model.startswith("GENSA"):
        dyr, expected = dyr.replace(" 0.6 ", " ").replace(" 0.5 ", " "), SALIENT
    elif model == "GENCLS":
        dyr, expected = "1 'GENCLS' 1 3.5 1 /", {"xd1": 0.24}
    status, said, units = run(dyr=dyr)
    unit = units["gen-1-1"]
    assert status == 0 and constants(unit) == RATINGS | expected and unit.transformer is None
    assert type(unit.machine).__name__.upper() == model.replace("GENCLS", "CLASSICAL")
    assert unit.pmu.rate == 50 and "50 frames/s (the nominal" in said and "bus 4, ID 1: no known machine" in said


@pytest.mark.parametrize("revision", [30, 32, 33, 34, 35])
def test_every_revision_gives_the_same_unit(run, revision):
    status, _, units = run("--high-side", "--frequency", 50, "--rate", 25, raw=in_revision(revision))
    unit = units["gen-1-1"]
    assert status == 0 and constants(unit) == RATINGS | ROUND and unit.pmu.rate == 25
    assert asdict(unit.transformer) == pytest.approx(STEP_UP)


@pytest.mark.parametrize(
    "lines",
    [
        "1,2,0,'1',1,2\n0.004,0.14,280\n1,0,-30\n1.04",
        "2,1,0,'1',2,1\n0.00142857143,0.05\n416,,30\n15.75",
        "2,1,,,3,3\n1120000,0.140057131,280\n1,416,30\n1.05,15",
        "2 1 0 '1' 1 2\n0.001 0.035 280\n2.08 0 30\n2",
    ],
)
def test_every_way_to_state_one_transformer_gives_the_same_table(run, lines):
    units = run("--high-side", raw=RAW.replace(TRANSFORMER, lines + "\n"))[2]
    assert asdict(units["gen-1-1"].transformer) == pytest.approx(STEP_UP)


def test_a_transformer_within_the_generator_record_needs_the_high_side(run):
    raw = RAW.replace("0.24,0.0,0.0,1.0", "0.24,0.003,0.12,1.05").replace("15.75", "132")
    status, said, units = run(raw=raw)
    assert status == 2 and "use --high-side" in said and not units
    found = run("--high-side", raw=raw)[2]["gen-1-1"].transformer
    assert asdict(found) == {"high_kv": 132, "r": 0.003, "x": 0.12, "tap": 1.05, "shift_deg": 0}


@pytest.mark.parametrize(
    ("old", "new", "reason"),
    [
        (GENERATOR, f"{GENERATOR}\n1,'2',50", "shared with another generator"),
        ("BEGIN LOAD DATA\n", "\n1,'1',1,1,1,10,5\n", "shared with a load"),
        ("2,3,'1 '", "3,-1,'1 '", "shared with a branch"),
        (TRANSFORMER, TRANSFORMER * 2, "another transformer"),
        (TRANSFORMER, TRANSFORMER.replace("2,1,0", "2,1,3") + "1,0\n", "three windings"),
        ("'STEP-UP',1", "'STEP-UP',0", "no transformer in service"),
        ("33,0,0.0", "33,2,0.0", "correction tables"),
        ("15.75", "0", "c.raw, line 4: BASKV is 0"),
        ("1,'1 ',200", "1,'7',200", "0 generators with this bus and ID"),
        (" 33,", " 37,", "revision 37"),
        (" 33,", " 30,", "correct REV"),
        (", 50.00", "", "give --frequency"),
        (RAW[RAW.index("1.04,0.0,30") :], "", "ends within the transformer data"),
        ("GENROU", "GENTRA", "GENTRA at bus 1, ID 1 (c.dyr, line 1): not imported: a synchronous machine model"),
        ("1.9 1.8", "0.3 1.8", "xd = 0.3 must be greater than xd1"),
        ("1.9 1.8", "1,9 1,8", "decimal commas"),
        ("1.9 1.8", "nan 1.8", "xd is 'nan'"),
        ("1 'GENROU'", "1 'TGOV1' 1 0.05\n1 'GENROU'", "c.dyr, line 2: GENROU is not the second field"),
        ("0 5 /", "0 5", "line 3: the record does not end"),
        ("1 'SEXS'", "1 'GENCLS' 1 3 0 /\n1 'SEXS'", "2 models"),
    ],
    ids=lambda text: text[:12],
)
def test_a_refusal_gives_its_reason_and_writes_nothing(run, old, new, reason):
    status, said, units = run("--high-side", dyr=DYR.replace(old, new), raw=RAW.replace(old, new))
    assert status == 2 and reason in said and not units


def test_what_is_left_out_is_named_and_the_rest_is_imported(run):
    dyr = DYR + "4 'GENCLS' 1 0 0 /\n3 'MYSTERY' 1 2 /\n"
    status, said, units = run(dyr=dyr.replace("0.24", "0.2"))
    assert status == 0 and list(units) == ["gen-1-1"] and "infinite bus" in said and "estimated: 1 SEXS" in said
    assert "line 5: unknown model 'MYSTERY'" in said and "X″ is 0.2 in the dyr file but ZX is 0.24" in said
    dyr += "2 'USRMDL' 1 'REGCAU1' 101 1 /\n"
    status, said, units = run(dyr=dyr)
    assert status == 0 and "REGCAU1 at bus 2" in said and list(units) == ["gen-1-1"]
    dyr += "3 'GENDCO' 1 2 /\n"
    status, said, units = run(dyr=dyr)
    assert status == 1 and "GENDCO at bus 3" in said and list(units) == ["gen-1-1"]
    assert run("--bus", 1, dyr=dyr)[0] == 0 and "no machine at bus 9" in run("--bus", 9)[1]


def test_a_rating_that_the_load_flow_contradicts_is_replaced_by_the_same_machine_on_another_base(run):
    raw = RAW.replace("250.0,0.002,0.24", "100,0.002,0.1")
    _, said, units = run("--high-side", dyr="1 'GENCLS' 1 9.2 4.6 /", raw=raw)
    machine = constants(units["gen-1-1"])
    assert machine == pytest.approx(RATINGS | {"rated_mva": 230, "H": 4, "D": 2, "ra": 0.0046, "xd1": 0.23})
    assert units["gen-1-1"].transformer.x == pytest.approx(0.14 * 230 / 280)
    assert all("MBASE = 100 MVA is not its rating" in text for text in (said, Path("units/gen-1-1.toml").read_text()))
    assert run(dyr="1 'GENCLS' 1 400 0 /")[2]["gen-1-1"].machine.rated_mva == 1000
    assert "outside the default region" in run(raw=RAW.replace("200.0,40.0", "0,-200"))[1]


def test_an_edited_file_is_replaced_only_by_force(run):
    run()
    assert "is unchanged" in run(keep=True)[1]
    status, said, units = run("--rate", 25, keep=True)
    assert status == 2 and "--force" in said and units["gen-1-1"].pmu.rate == 50
    assert run("--rate", 25, "--force", keep=True)[2]["gen-1-1"].pmu.rate == 25


def test_names_stay_text(run):
    raw = RAW.replace("1,'1 ',200", "1,'/\"\\',200").replace("STATOR", "Å, / \x1b\x7f")
    assert list(run(dyr=DYR.replace("' 1 ", "' '/\"\\' "), raw=raw, encoding="cp1252")[2]) == ['gen-1-/"\\']


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_other_savings_give_the_same_unit(run, encoding):
    dyr = "// title\n" + re.sub(" +", ",\t", DYR.lower().replace("\n  ", "\n").replace("3.5", "0.35D+1"))
    raw = RAW.replace(",", " ").replace("'", '"').replace("\n", "\r\n")
    assert run("--high-side", dyr=dyr, raw=raw, encoding=encoding)[2] == run("--high-side")[2] != {}


def test_damaged_files_give_a_loadable_unit_or_a_message(run):
    chance, statuses = random.Random(0), set()
    junk = ["", "0", "-1", "1e99", "1e-99", "nan", "'", "/", ",", "\n", "Q", "3", "0.5", "\0", "²", "GENCLS", "USRMDL"]
    for _ in range(40):
        texts = [re.split(r"([\s,]+)", text) for text in (DYR, RAW)]
        for _ in range(chance.randint(1, 3)):
            pieces = chance.choices(texts, [1, 3])[0]
            pieces[chance.randrange(len(pieces))] = chance.choice(junk)
        status, said, units = run("--high-side", dyr="".join(texts[0]), raw="".join(texts[1]))
        assert bool(units) == (status < 2) and ("error: " in said) == (status > 0) and "Expected" not in said
        statuses.add(status)
    assert statuses >= {0, 2}


@pytest.mark.skipif(not andes_cases(), reason="ANDES is not installed")
@pytest.mark.parametrize(("dyr", "count"), list(zip(CASES, (4, 4, 5, 48, 29), strict=True)))
def test_every_machine_that_andes_ships_imports(cli, tmp_path, dyr, count):
    status, _, _ = cli("import", andes_cases() / dyr, "--raw", andes_cases() / CASES[dyr], "-o", tmp_path)
    assert status == 0 and len({load_unit(path).name for path in tmp_path.iterdir()}) == count
