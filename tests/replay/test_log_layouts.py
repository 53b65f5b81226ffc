"""Tables as other tools write them: saved cases, and made-up ones with other names, orders and rates."""

import json
from random import Random

import numpy as np
import pandas as pd
import pytest

from rotorwatch import InputError
from rotorwatch.replay.log import Log
from rotorwatch.replay.readers import csv_table, long_table
from tests.support.made_up_logs import ROWS, UNIT, Run, read
from tests.support.recordings import ROOT

CASES = ROOT / "tests/data/logs"
REFUSALS = {"borrowed-current.csv": "no current", "borrowed-power.csv": "no Q", "degrees-as-rads.cfg": "angle_unit=deg"}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "log.csv"


@pytest.mark.parametrize("case", json.loads((CASES / "cases.json").read_text()), ids=lambda case: case["file"])
def test_a_saved_case_gives_its_twins_frames_or_its_refusal(case):
    settings = [f"pmu={value}" if "=" not in value else value for value in case["options"][1::2]]
    if case["file"] in REFUSALS:
        with pytest.raises(InputError, match=REFUSALS[case["file"]]):
            read(CASES / case["file"], *settings)
        return
    frames, twin = read(CASES / case["file"], *settings), read(CASES / case["twin"])
    assert frames.shape == twin.shape
    assert np.abs(frames[:, 0] - twin[:, 0] + (0 if case.get("same_time") else twin[0, 0])).max() < 1e-3
    assert np.allclose(frames[:, [1, 3]], twin[:, [1, 3]], rtol=1e-4)
    assert np.abs(frames[:, [2, 4]] - twin[:, [2, 4]]).max() < 0.002


def voltage(label, whose=""):
    return f"{label}V mag (V)={whose}vm|{label}V ang (deg)={whose}va"


def current(label, whose=""):
    return f"{label}I mag (A)={whose}im|{label}I ang (deg)={whose}ia"


TWO_UNITS = [
    ("Alder G1", "Alder G10"),
    ("Alder G1", "Birch G1"),
    ("North", "South"),
    ("Unit A", "Unit B"),
    ("Alder CT1", "Alder ST1"),
    ("Alder II", "Alder III"),
    ("ALDER_U1", "ALDER_U2"),
    ("101", "102"),
    ("G1 Bus", "G2 Line"),
    ("Alder:Bus", "Birch:Line"),
]


@pytest.mark.parametrize("names", TWO_UNITS, ids=str)
def test_a_unit_is_never_given_anothers_columns(path, names):
    run = Run(chance := Random(str(names)))
    own, other = chance.sample(names, 2)
    joint, pmu = chance.choice(":_."), f"pmu={own}"
    a, b = own + joint, other + joint
    for lacking in (current(b, "x"), f"{a}P (MW)=p|{b}Q (Mvar)=xq", f"{a}I mag (A)=im|{b}I ang (deg)=xia"):
        with pytest.raises(InputError, match="no column for"):
            read(run.write(path, run.columns(f"{voltage(a)}|{lacking}")), *chance.choice([[pmu], []]))
    for whole in (f"{a}P (MW)=p|{a}Q (Mvar)=q", f"{current(a)}|{voltage(b, 'x')}"):
        columns = run.columns(f"{voltage(a)}|{current(b, 'x')}|{whole}") | {f"{b}STAT": run.bad * 0x2000}
        run.assert_read(read(run.write(path, columns), pmu))


@pytest.mark.parametrize(
    "names",
    [("Bus", "Line"), ("Alder:BusA", "Alder:LineB"), ("North Bus", "Line to Birch"), ("G1 Terminal", "G1 Stator")],
    ids=str,
)
def test_a_buss_voltage_goes_with_a_lines_current_and_a_note(path, names):
    run = Run(Random(str(names)))
    run.assert_read(read(run.write(path, run.columns(f"{voltage(names[0] + ':')}|{current(names[1] + ':')}"))))
    assert list(log := Log(path, UNIT)) and any(f"{names[1]!r} is taken to carry" in note for note in log.notes)


def three(form, kinds="VI", phases="ABC", parts=("Magnitude", "Angle")):
    return "|".join(
        f"{form.format(kind=kind, phase=phase, part=part)}={key}{'m' if part == parts[0] else letter}"
        for kind, key in zip(kinds, "vi", strict=True)
        for phase, letter in zip(phases, "abc", strict=True)
        for part in parts
    )


# The @ stands for a station's name.
NAMES = [
    "[7] @-PM3:V=vm|[8] @-PA3:VH=va|[9] @-PM7:I=im|[10] @-PA7:IH=ia|[11] @:F=f|[12] @:DF=zero|[13] @:S=zero",
    "@-PM1:ABBV=vm|@-PA1:ABBVH=va|@-PM2:ABBI=im|@-PA2:ABBIH=ia|@:ABBF=f",
    "@-BUS1:V=vm|@-BUS1:VH=va|@-LINE1:I=im|@-LINE1:IH=ia",
    "@:V1YPM:Magnitude=vm|@:V1YPM:Angle=va|@:I1SPM:Magnitude=im|@:I1SPM:Angle=ia",
    "V1ZPMM=vm|V1ZPMA=va|I1XPMM=im|I1XPMA=ia",
    three("@:{kind}{phase}LPM:{part}"),
    three("@/{kind}{phase}{part}", "LC", "123", ("MAG", "ANG")) + "|@/LSTATE=zero",
    "@ Status=zero|@ Voltage0 Angle BUS 1=va|@ Voltage0 Magnitude BUS 1=vm|@ Current1 Angle LINE 2=ia|"
    "@ Current1 Magnitude LINE 2=im|@ Frequency=f|@ DfDt=zero",
    "@ Voltage0 Angle V=va|@ Voltage0 Magnitude V=vm|@ Current1 Angle I=ia|@ Current1 Magnitude I=im",
    "Re(V)=vr|Im(V)=vi|Re(I)=ir|Im(I)=ii",
    "Real(@:V1) [V]=vr|Imag(@:V1) [V]=vi|Real(@:I1) [A]=ir|Imag(@:I1) [A]=ii",
    "real_voltage=vr|imag_voltage=vi|real_current=ir|imag_current=ii",
    "U1 VM=vm|U1 VA=va|U1 IM=im|U1 IA=ia",
    "U1 Re=vr|U1 Im=vi|I1 Re=ir|I1 Im=ii",
]
STATIONS = ["BIRCH", "ACME_CEDAR_2", "Elm G3", "Sub 14"]


@pytest.mark.parametrize("seed", range(2 * len(NAMES)))
def test_other_tools_names_are_read_in_columns_and_in_rows(path, seed, monkeypatch):
    run = Run(chance := Random(seed))
    columns = run.columns(NAMES[seed // 2].replace("@", chance.choice(STATIONS)))
    if seed % 2:
        run.assert_read(read(run.write(path, columns), "angle_unit=deg"))
        return
    monkeypatch.setattr(csv_table, "BLOCK_CHARACTERS", 4000)
    monkeypatch.setattr(long_table, "CHUNK_ROWS", 40)
    time, tag, value = chance.choice(
        [("Timestamp", "Tag", "Value"), ("time", "PointTag", "val"), ("ts", "_field", "_value")]
    )
    rows = pd.DataFrame({time: run.stamps()} | columns).melt(time, var_name=tag, value_name=value)
    rows["Quality"] = np.where(np.tile(run.bad, len(columns)), "Bad", "Good")
    rows = chance.choice([rows, rows.sort_values(time), rows.sample(frac=1, random_state=seed)])
    rows[chance.sample(list(rows), 4)].to_csv(path, index=False)
    run.assert_read(read(path, "angle_unit=deg"), gap=True)


def test_a_tools_angles_are_degrees_where_the_values_allow_it(path):
    run = Run(Random(0))
    run.values["ia"] = run.values["va"] - 1  # too close to tell by
    columns = run.columns(NAMES[3].replace("@", "ELM"))
    assert np.allclose(read(run.write(path, columns))[:, 2], run.values["va"])
    with pytest.raises(InputError, match="angle_unit"):
        read(run.write(path, {name: np.radians(each) if "Angle" in name else each for name, each in columns.items()}))


@pytest.mark.parametrize(("separator", "end"), [(",", ""), (",", ","), (";", ""), ("\t", "")])
def test_a_header_in_one_pair_of_quotes_survives_being_saved_again(path, separator, end):
    header, *rows = (CASES / "quoted-header.csv").read_text().splitlines()
    lines = ["Export of unit 1", header, "# Source: Elm", *(row.replace(",", separator) for row in rows)]
    path.write_text("".join(f"{line}{end}\n" for line in lines))
    assert np.array_equal(read(path), read(CASES / "quoted-header.csv"), equal_nan=True)


def test_a_tag_with_two_values_at_one_time_is_refused(path):
    path.write_text((CASES / "long-form.csv").read_text() + "2026-01-01 00:00:04.000000,ALDER.V1.MAG,11000\n")
    with pytest.raises(InputError, match="MAG' has two values"):
        read(path)


@pytest.mark.parametrize("seed", range(6))
def test_a_jsis_table_is_read_by_its_types_whatever_its_text(path, seed):
    run = Run(chance := Random(seed))
    stem = chance.choice(["{0}.{1}.{2}", "{0} {1} {2}", "{0}_{1}"])
    texts = ["Angle at the bus", "Current of unit 2", "Voltage, phase B", "spare", ""]
    kinds = [("BUS", "VPM", "V", "vm"), ("BUS", "VPA", "DEG", "va"), ("BUS", "F", "Hz", "f")]
    kinds += [("LINE", "IPM", "A", "im"), ("LINE", "IPA", "DEG", "ia")]
    columns = [["Time", "T", "Second", "Time", *run.seconds]] + [
        [stem.format("ELM", place, kind), kind, unit, chance.choice(texts), *run.values[key]]
        for place, kind, unit, key in chance.sample(kinds, 5)
    ]
    pd.DataFrame(columns).T.to_csv(path, index=False, header=False)
    run.assert_read(read(path), start=0)


FLAGS = [
    ("STAT", 0, 0x2000),
    ("STAT (hex)", "0000", "A000"),
    ("Flags", "0x0000", "0x8000"),
    ("Status", 0, 0x2030),
    ("Data Valid", 1, 0),
    ("data_valid", "Y", "N"),
    ("Synchronized", "true", "false"),
    ("Time Quality", 0, 15),
    ("TimeQuality", "Locked", "Unlocked"),
    ("Quality", "Good", "Bad"),
    ("OPC Quality", 192, 0),
    ("SYNC", 0, 1),
    ("UNLK", 0, 2),
    ("Data Error", 0, 2),
]


@pytest.mark.parametrize(("name", "good", "bad"), FLAGS)
def test_flagged_rows_are_left_out(path, name, good, bad):
    run = Run(Random(name))
    run.values["kv"] = run.values["vm"] / 1e3
    plain = "v_mag_kv=kv|v_ang_deg=va|i_mag_a=im|i_ang_deg=ia"
    for spec, label in ((plain, ""), (f"{voltage('G1:')}|{current('G1:')}", run.chance.choice(["", "G1:"]))):
        run.write(path, run.columns(spec) | {label + name: np.where(run.bad, bad, good), "AVR status": ~run.bad * 1})
        if spec == plain:
            path.write_text(path.read_text().replace("Timestamp", "time"))
        run.assert_read(read(path), gap=True)
    run.assert_read(read(path, "ignore_status=true"))


@pytest.mark.parametrize(
    ("name", "good", "bad", "answer"),
    [("Data Valid", 0, 1, "good_flag=0"), ("SYNC", 1, 0, "good_flag=1"), ("Time Quality", 0, 1, "time_quality=5")],
)
def test_a_flag_whose_sense_is_open_is_asked_about(path, name, good, bad, answer):
    run = Run(Random(name))
    run.write(path, run.columns(f"{voltage('')}|{current('')}") | {name: np.where(run.bad, bad, good)})
    with pytest.raises(InputError, match=answer):
        read(path)
    run.assert_read(read(path, answer), gap=name != "Time Quality")  # code 1 is a clock within 1 ns


def test_a_historians_state_is_a_missing_value_and_other_text_is_refused(path):
    run = Run(chance := Random(0))
    states = ["Bad Input", "Scan Off", "Pt Created", "Comm Fail", "Shutdown", "[-11059] No Good Data For Calculation"]
    columns = run.columns(f"{voltage('')}|{current('')}")
    columns["I mag (A)"] = np.where(run.bad, chance.choices(states, k=ROWS), run.values["im"])
    run.assert_read(read(run.write(path, columns)), gap=True)
    columns["I mag (A)"][5] = "2l000"
    with pytest.raises(InputError, match=r"line 7: I mag \(A\) is '2l000'"):
        read(run.write(path, columns))
