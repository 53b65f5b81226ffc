"""Random machines, written in every layout and spelling by writers that share nothing with the readers."""

import random
import re

import pytest
from msgspec import to_builtins

from rotorwatch import InputError
from rotorwatch.devices.importers.dyd import read_dyd
from rotorwatch.devices.importers.dynamics import is_machine
from rotorwatch.devices.importers.dyr import read_dyr
from rotorwatch.devices.importers.raw import read_raw
from rotorwatch.devices.importers.units import Options, import_unit
from tests.devices.importers.test_planning_cases import A2, PLANNING

NAMES = ["ALDER 1", "12", "3", "A/B, C", "#2: HV", "", "Q"]
LABELS = {"Td10": "tpdo", "Td20": "tppdo", "Tq10": "tpqo", "Tq20": "tppqo", "H": "h", "D": "d", "xd": "ld", "xq": "lq"}
LABELS |= {"xd1": "lpd", "xq1": "lpq", "xd2": "lppd", "xq2": "lppq", "xl": "ll", "S10": "s1", "S12": "s12"}
LEFT_OUT = {"genrou": ("xq2",), "gensal": ("Tq10", "xq1", "xq2")}


def raw_text(chance, revision, stated, plant):
    """A machine, its step-up transformer and a line, with the records in any order."""
    low, high, far = plant["buses"]
    ratings, name = [500] * (12 if revision >= 34 else 3), lambda: f"'{chance.choice(NAMES):8}'"

    def bus(number, kv, kind):
        if revision <= 23:
            return [number, kind, 0.0, 0.0, 0.0, 0.0, 1, 1.01, -3.5, name(), kv, 1]
        if revision <= 30:
            return [number, name(), kv, kind, 0.0, 0.0, 1, 1, 1.01, -3.5, 1]
        return [number, name(), kv, kind, 1, 1, 1, 1.01, -3.5, *[1.1, 0.9] * 2 * (revision >= 33)]

    def branch(ends, x, ratio=0.0, angle=0.0):
        middle = [*[name()] * (revision >= 34), *ratings, *[ratio, angle] * (revision <= 27)]
        return [*ends, "'1 '", 0.0, x, 0.0, *middle, 0.0, 0.0, 0.0, 0.0, 1, *[1, 40.0, 1, 1.0] * (revision >= 31)]

    x, mva = plant["x"] * 100 / plant["mva"], plant["mva"]
    generator = [low, "'G1'", 0.7 * mva, 0, 99, -99, 1.01, 0, *[0] * (revision >= 35), mva, 0.002, 0.2, 0, 0, 1, 1, 100]
    winding = [plant["tap"], 0, 30, *ratings, 0, 0, *[0] * (revision >= 35), 1.1, 0.9, 1.1, 0.9, 33, 0]
    old_transformer = [branch((high, -low), x, plant["tap"], 30)] * (revision <= 27)
    sections = [
        ("system-wide", revision >= 34, [["GENERAL", "THRSHZ=0.0001"]]),
        ("bus", True, chance.sample([bus(low, plant["kv"], 2), bus(high, 345, 1), bus(far, 345, 3)], 3)),
        ("load", revision >= 24, [[far, "'1'", 1, 1, 1, 50, 10, 0, 0, 0, 0, 1]] * chance.randint(0, 1)),
        ("fixed shunt", revision >= 31, [[far, "'1'", 1, 0, 20]] * chance.randint(0, 1)),
        ("voltage droop control", revision >= 36, [["'DROOP'", 50, -50, 1.0]]),
        ("generator", True, [generator]),
        ("switching device rating set", revision >= 36, [["'SET'", *ratings]]),
        ("branch", True, [branch((high, far), 0.02), *old_transformer]),
        ("system switching device", revision >= 34, []),
        ("transformer adjustment", revision <= 27, [[high, low, 1, 0, 1.1, 0.9, 1.1, 0.9, 0.01, 0]]),
        ("transformer", revision >= 28, [[high, low, 0, "'1'", 1, 1, 1, 0, 0, 2, name(), 1], [0.0, x], winding, [1]]),
    ]
    comma, remarks = chance.choice([",", ", ", " ", "\t"]), chance.random() < 0.5
    statement = chance.choice([f", {revision}", f" / PSS/E-{revision}.0", f" / PSS(tm)E-{revision} RAW"])
    lines = [f"0, 100.0{statement * stated}", chance.choice(["", "A TITLE"]), ""]
    for index, (title, _, records) in enumerate(section for section in sections if section[1]):
        lines += [f"0 / BEGIN {title.upper()} DATA" if remarks else " 0"] * bool(index)
        lines += [comma.join(map(str, record)) for record in records]
    return "\n".join([*lines, "0", "Q"])


def dyr_text(chance, bus, model, values, extra):
    name, numbers = model.upper(), [*values.values(), *extra.values()]
    head = f"'{name}{chance.choice(['', '1']) if model == 'gentpj' else ''}' G1"
    if extra and chance.random() < 0.5:
        head = "'USRMDL' 'G1' " + {"gentpj": "'GENTPJU1' 1 1 0 16 6 1", "genqec": "'GENQECU' 1 1 1 16 6 1"}[model]
    spelt = (chance.choice([" ", ", ", "\n  "]) + chance.choice(["{}", "{:.6E}"]).format(number) for number in numbers)
    return f"{bus} {head}{' 1' * (model == 'genqec')}{''.join(spelt)} / a remark\n"


def dyd_text(chance, bus, model, values, extra, plant):
    pairs = [(LABELS[key], value) for key, value in values.items()] + [("ra", 0.002), ("rcomp", 0), ("xcomp", 0.05)]
    pairs += [("accel", 0.5)] * (model != "gensal") + [(key.lower(), value) for key, value in extra.items()]
    share, case = chance.choice([0, 0.5, 1]), chance.choice([str.lower, str.upper, str.title])
    spelt = [f'"{case(label)}" ' * (chance.random() < share) + str(value) for label, value in pairs]
    body = "".join(chance.choice([" "] * 5 + ["\t", " /\n", " /\n# a comment\n"]) + text for text in spelt)
    head = f'{case(model)} {bus} "{chance.choice(NAMES)}" {plant["kv"]} "g1" : #{chance.randint(0, 9)}'
    base, end = chance.choice(["mva=", "MVA = "]), chance.choice(["", " /", " # it's 3.9"])
    return f'models\n{head} {base}{plant["mva"]}{body}{end}\nimetr 1 "A" 1 "1" 2 "B" 1 "1" 1 : #9 "tf" 0\n'


@pytest.mark.parametrize(
    ("revision", "stated"),
    [(revision, True) for revision in range(23, 37)] + [(revision, False) for revision in (23, 26, 30, 32, 33)],
)
def test_any_machine_is_read_back_from_any_layout(tmp_path, revision, stated):
    chance = random.Random(2 * revision + stated)
    for _ in range(10):
        plant = {"buses": chance.sample(range(1, 99_999), 3), "kv": chance.choice([6.9, 13.8, 24])}
        plant |= {"mva": chance.randint(20, 900), "x": chance.uniform(0.08, 0.18), "tap": chance.uniform(0.95, 1.05)}
        pslf = chance.random() < 0.5
        model = chance.choice(["genrou", "gensal", "gentpj", "gentpf" if pslf else "genqec"])
        keys = [key for key in LABELS if key not in LEFT_OUT.get(model, ())]
        values = {key: round((A2[key] or 1) * chance.uniform(0.97, 1.03), 4) for key in keys}
        extra = {"gentpj": {"Kis": 0.04}, "genqec": {"Kw": 0.15}}.get(model, {})
        machine = (chance, plant["buses"][0], model, values, extra)
        (tmp_path / "dynamics").write_text(dyd_text(*machine, plant) if pslf else dyr_text(*machine))
        (tmp_path / "flow").write_text(raw_text(chance, revision, stated, plant))
        record = (read_dyd if pslf else read_dyr)(tmp_path / "dynamics")[0]
        unit = import_unit(record, read_raw(tmp_path / "flow"), Options(60, 60, high_side=True)).unit
        expected = values | extra | {"model": model, "rated_mva": plant["mva"], "rated_kv": plant["kv"], "ra": 0.002}
        assert to_builtins(unit.machine).items() >= expected.items()
        step_up = {"high_kv": 345, "r": 0, "x": plant["x"], "tap": plant["tap"], "shift_deg": 30}
        assert to_builtins(unit.transformer) == pytest.approx(step_up)


@pytest.mark.parametrize("revision", [34, 35, 36])
def test_a_recent_layout_is_never_guessed(tmp_path, revision):
    plant = {"buses": (1, 2, 3), "kv": 18, "mva": 100, "x": 0.1, "tap": 1}
    for seed in range(10):
        text = raw_text(random.Random(seed), revision, False, plant)
        (tmp_path / "flow").write_text(re.sub(r"GENERAL.*\n.*\n", "", text))
        with pytest.raises(InputError, match="fit no layout"):
            read_raw(tmp_path / "flow")


def test_a_file_cut_short_is_not_taken_for_an_older_layout(tmp_path):
    text = re.sub(" /.*", "", (PLANNING / "rev30-unstated.raw").read_text())
    (tmp_path / "flow").write_text(text[: text.index("200, 102")])
    with pytest.raises(InputError, match="fit no layout"):
        read_raw(tmp_path / "flow")


def test_damage_gives_a_unit_or_a_message_in_our_own_words(tmp_path):
    chance, outcomes = random.Random(0), []
    junk = ["", "0", "-1", "1e99", "1e-99", "nan", "'", '"', '"h"', "/", ":", "=", "#", ",", "\n", "Q", "2", "\0", "²"]
    files = [sorted(PLANNING.glob(pattern)) for pattern in ("*.dy?", "*.raw")]
    for _ in range(300):
        paths = [chance.choice(each) for each in files]
        texts = [re.split(r"([\s,]+)", path.read_text()) for path in paths]
        for pieces in chance.choices(texts, k=chance.randint(1, 3)):
            pieces[chance.randrange(len(pieces))] = chance.choice(junk)
        for name, pieces in zip(("dynamics", "flow"), texts, strict=True):
            (tmp_path / name).write_text("".join(pieces))
        try:
            records = (read_dyd if paths[0].suffix == ".dyd" else read_dyr)(tmp_path / "dynamics")
            case, options = read_raw(tmp_path / "flow"), Options(60, 60, chance.random() < 0.5)
            outcomes += [import_unit(record, case, options) for record in records if is_machine(record.model)][:1]
        except InputError as error:
            assert not re.search(
                r"`|Expected|Object|Error|math |division|convert", str(error).replace(str(tmp_path), "")
            )
    assert 30 < len(outcomes) < 270
