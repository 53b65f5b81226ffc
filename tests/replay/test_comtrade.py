"""Made-up COMTRADE records, in which the habits of real writers are mixed at random."""

import re
import struct
from random import Random

import comtrade
import numpy as np
import pytest

from rotorwatch import InputError
from rotorwatch.replay.readers import comtrade_record, csv_table
from tests.support.made_up_logs import ROWS, Run, read

FORMS = {"ASCII": "", "BINARY": "h", "BINARY32": "i", "FLOAT32": "f"}
NAMES = [
    ("@:V1", "@:V1", "@:I1", "@:I1"),
    ("@:TERM", "@:TERM", "@:STATOR", "@:STATOR"),
    ("@-PM1:V", "@-PA1:VH", "@-PM2:I", "@-PA2:IH"),
    ("@ V1 mag", "@ V1 ang", "@ I1 mag", "@ I1 ang"),
]
PMUS = [("ELM G1", "ELM G2"), ("NORTH", "SOUTH"), ("U1", "U2"), ("ELM_10", "ELM_1")]


class Record:
    """Of two units. The bad rows are left out, or flagged by a bit of the first unit's STAT."""

    def __init__(self, seed, **fixed):
        self.run = Run(chance := Random(seed))
        self.chance, (self.pmu, self.other) = chance, chance.choice(PMUS)
        habits = {
            "revision": [1991, 1999, 2013],
            "form": list(FORMS),
            "first": [0, 1, 1001],
            "bad": [None, "left out", "renumbered", "SYNC", "UNLK2", "DTVLD"],
            "has_rate": [True, True, False],
            "count": ["right", "too few", "unknown"],
            "blanks": [False, True],
            "day": ["given", "given", "given", ""],
            "device": ["7", "Elm, unit 1"],
            "suffix": [".cfg", ".cff"],
        }
        vars(self).update({habit: chance.choice(choices) for habit, choices in habits.items()} | fixed)

    def _analogs(self):
        """(line without its number, samples)."""
        chance, names, found = self.chance, self.chance.choice(NAMES), []
        units = [chance.choice(each) for each in (["V", "Volts"], ["deg", "Degrees"], ["A", "Amps"], ["deg"])]
        for label, whose in ((self.pmu, ""), (self.other, "x")):
            for name, unit, key in zip(names, units, ("vm", "va", "im", "ia"), strict=True):
                ratio = chance.choice([1, 120]) if key[1] == "m" and self.revision > 1991 else 1
                gain = (0.8 if key[1] == "m" else 0.005) / ratio
                line = f"{name.replace('@', label)},P{key[1]},,{unit},{gain},0," + (",," if self.blanks else "0,-9,9")
                if self.revision > 1991:
                    line += f",{ratio * 5},5,S" if ratio > 1 else ",,,P" if self.blanks else ",1,1,P"
                found.append((line, np.round(self.run.values[whose + key] / ratio / gain).astype(int)))
        return chance.sample(found, len(found))

    def parts(self):
        run, analogs = self.run, self._analogs()
        bits = [(f"{self.other}:SYNC", ~run.bad)]
        bits += [(f"{self.pmu}:{bit}", run.bad & (bit == self.bad)) for bit in ("TRG1", "UNLK2", "SYNC", "DTVLD")]
        rows = np.flatnonzero(~run.bad | (self.bad not in ("left out", "renumbered")))
        numbers = self.first + (np.arange(len(rows)) if self.bad == "renumbered" else rows)
        data = b""
        for number, row in zip(numbers, rows, strict=True):
            sample = [number, round(run.seconds[row] * 1e6), *(samples[row] for _, samples in analogs)]
            flags = [int(values[row]) for _, values in bits]
            if self.form == "ASCII":
                data += ",".join(map(str, sample + flags)).encode() + b"\r\n"
            else:
                data += struct.pack(f"<II8{FORMS[self.form]}H", *sample, sum(b << n for n, b in enumerate(flags)))
        old = self.revision == 1991
        day = run.stamps("%m/%d/%y" if old else "%d/%m/%Y")[0] if self.day else ""
        start = f"{day},{run.stamps('%H:%M:%S' if self.blanks else '%H:%M:%S.%f')[0]}"
        count = {"right": numbers[-1], "too few": 20, "unknown": 9999999999}[self.count]
        lines = [f"ELM,{self.device}" + f",{self.revision}" * (not old), "13,8A,5D"]
        lines += [f"{n},{line}" for n, (line, _) in enumerate(analogs, 1)]
        lines += [f"{n},{name},0" if old else f"{n},{name},,,0" for n, (name, _) in enumerate(bits, 1)]
        lines += ["60", f"{self.has_rate:d}", f"{run.rate * self.has_rate},{count}", start, start, self.form]
        lines += {1991: [], 1999: ["1"], 2013: ["1", "0,0", "0,0"]}[self.revision]
        return "\r\n".join(lines) + "\r\n", data

    def read(self, folder, parts=None, *settings):
        (text, data), path = parts or self.parts(), folder / f"record{self.suffix}"
        if self.suffix == ".cff":
            path.write_bytes(f"--- file type: CFG ---\r\n{text}--- file type: DAT {self.form} ---\r\n".encode() + data)
        else:
            path.write_bytes(text.encode())
            path.with_suffix(".dat").write_bytes(data)
        return read(path, f"pmu={self.pmu}", *settings)


@pytest.mark.parametrize("seed", range(60))
def test_a_record_gives_its_units_frames_at_their_times(tmp_path, seed, monkeypatch):
    if seed % 2:
        monkeypatch.setattr(comtrade_record, "BLOCK_BYTES", 500)
        monkeypatch.setattr(csv_table, "BLOCK_CHARACTERS", 500)
    record = Record(seed)
    start = None if record.day else record.run.start % 86400
    record.run.assert_read(record.read(tmp_path), gap=bool(record.bad), start=start)


STANDARD = {"revision": 2013, "first": 1, "bad": None, "has_rate": True, "count": "right", "blanks": False}
STANDARD |= {"day": "given", "device": "7", "suffix": ".cfg"}


@pytest.mark.parametrize("form", FORMS)
def test_the_comtrade_package_reads_the_same_values(tmp_path, form):
    record = Record(form, **STANDARD, form=form)
    frames = record.read(tmp_path)
    theirs = comtrade.load(str(tmp_path / "record.cfg"), use_double_precision=True)
    channels = zip(theirs.cfg.analog_channels, theirs.analog, strict=True)
    primary = [np.array(values) * channel.primary / channel.secondary for channel, values in channels]
    for ours in (frames[:, 1:5] * [1e3, 1, 1, 1]).T:
        assert sum(np.allclose(ours, values, rtol=1e-9) for values in primary) == 1
    assert np.allclose(frames[:, 0] - frames[0, 0], theirs.time, atol=2e-6)


@pytest.mark.parametrize("first", [0, 1, 1001])
def test_a_record_that_was_cut_short_is_refused(tmp_path, first):
    record = Record(0, **STANDARD | {"first": first}, form="ASCII")
    text, data = record.parts()
    for stated in (text, text.replace(f",{first + ROWS - 1}\r", f",{ROWS}\r")):
        with pytest.raises(InputError, match="holds 30 samples, fewer"):
            record.read(tmp_path, (stated, b"".join(data.splitlines(keepends=True)[:30])))


def test_a_rate_that_the_stamps_contradict_is_asked_about(tmp_path):
    record = Record(0, **STANDARD)
    text, data = record.parts()
    parts = text.replace(f"\n{record.run.rate},{ROWS}", f"\n{2 * record.run.rate},{ROWS}"), data
    with pytest.raises(InputError, match="sample_times=stamps"):
        record.read(tmp_path, parts)
    record.run.assert_read(record.read(tmp_path, parts, "sample_times=stamps"))


@pytest.mark.parametrize("seed", range(8))
def test_no_refusal_of_a_damaged_record_shows_a_python_error(tmp_path, seed):
    record, refusals = Record(seed), []
    text, data = record.parts()
    for _ in range(12):
        fields = re.split(r"(,|\r\n)", text)
        for _ in range(3):
            at = record.chance.randrange(len(fields))
            fields[at] = record.chance.choice(["", "x", "-1", "0", "1e999", "nan", "9" * 30, ",", "\r\n", "²"])
        try:
            record.read(tmp_path, ("".join(fields), data[: record.chance.choice([None, None, 333])]))
        except InputError as error:
            refusals.append(str(error))
    assert refusals and not re.search(
        r"Error|literal|could not convert|unpack|out of range|NoneType", "".join(refusals)
    )
