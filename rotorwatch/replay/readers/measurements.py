"""From a log's columns to those of a frame."""

import math
from typing import Any

import numpy as np

from rotorwatch.devices.quantities import Array
from rotorwatch.devices.wire.selection import symmetrical_components
from rotorwatch.replay.readers import units
from rotorwatch.replay.readers.layout import Layout
from rotorwatch.replay.readers.names import PLAIN, plain_name
from rotorwatch.replay.readers.source import Source, ask

_UNIT_KEYS = {"voltage_unit", "current_unit", "angle_unit", "power_unit", "line_to_line", "efd_base", "base_mva"}
# For a log without an angle. Any constant would do, but angles that all lie near 0 are taken for radians.
HELD_ANGLE_DEG = 90.0
NO_ANGLE = (
    "the log has no angle, so the rotor angle (delta_deg), the speed and their bands cannot be known and are left "
    "empty. The load angle, E′q and Efd stand, except in a fault or a switching and for some tenths of a second "
    "after it. Tm holds only while the frequency at the terminals is steady, so not in a swing either"
)


class Measurements:
    """Units are settled on the first chunk that holds a voltage."""

    def __init__(self, source: Source, layout: Layout, plain: bool) -> None:
        self._source, self._layout = source, layout
        self._as_named = plain and not source.mapping.given().keys() & (_UNIT_KEYS | layout.keys() - {"time"})
        self._as_named &= source.has_angle
        self._scales: dict[str, float] = {}
        self._shift = 0.0

    def __call__(self, chunk: dict[int, Any], time: Array) -> dict[str, Array]:
        values = {key: [chunk[column.position] for column in columns] for key, columns in self._layout.items()}
        if self._as_named:
            fields = {key: name for name, (key, _) in PLAIN.items() if key not in ("time", "arrival")}
            return {fields[key]: values[key][0] for key in fields.keys() & values.keys()}
        found = self._extras(values)
        if not self._keys("v"):
            return found | {"p_pu": values["p"][0] * self._own_power()}
        if not self._scales:
            if math.isnan(self._size(values, "v")):
                return found
            self._settle(values, time)
        if self._source.has_angle:
            found["v_mag_kv"], degrees = self._phasor(values, "v")
            found["v_ang_deg"] = degrees + self._shift
        else:
            found["v_mag_kv"] = np.mean(values["v_mag"], axis=0) * self._scales["v"]
            found["v_ang_deg"] = np.full(len(time), HELD_ANGLE_DEG)
            found.pop("freq_hz", None)  # it would start the rotor turning against the held angle
        if self._keys("i"):
            found["i_mag_a"], found["i_ang_deg"] = self._phasor(values, "i")
        else:
            p, q = values["p"][0], values["q"][0]
            amperes = np.hypot(p, q) * self._scales["p"] * 1e3 / (3 * found["v_mag_kv"])
            found["i_mag_a"] = np.where(np.isfinite(amperes), amperes, np.nan)
            found["i_ang_deg"] = found["v_ang_deg"] - np.degrees(np.arctan2(q, p))
        return found

    def field_current(self, chunk: dict[int, Any]) -> Array | None:
        if "ifd" in self._layout and (base := self._base("ifd")):
            return np.asarray(chunk[self._layout["ifd"][0].position] / base)
        return None

    def _keys(self, kind: str) -> list[str]:
        return [key for part in ("mag", "real", "imag") if (key := f"{kind}_{part}") in self._layout]

    def _size(self, values: dict[str, list[Array]], kind: str) -> float:
        return units.typical(np.sqrt(sum(values[key][0] ** 2 for key in self._keys(kind))))

    def _own_power(self) -> float:
        columns = self._layout["p"]
        if units.stated(self._source, "power_unit", columns) != "pu" or self._source.mapping.base_mva:
            raise self._source.error(
                f"this model has no rating, so column {columns[0]} has to be per unit on the machine's base; "
                f"if it is, {ask('power_unit', 'pu')}, without base_mva"
            )
        return 1.0

    def _settle(self, values: dict[str, list[Array]], time: Array) -> None:
        source, layout, scales = self._source, self._layout, {}
        voltage, current = ([column for key in self._keys(kind) for column in layout[key]] for kind in "vi")
        scales["v"], self._shift = units.voltage_scale(source, voltage, self._size(values, "v"), not current)
        if current:
            scales["i"] = units.current_scale(source, current, self._size(values, "i"))
        else:
            size = units.typical(np.hypot(values["p"][0], values["q"][0]))
            scales["p"] = units.power_scale(source, layout["p"] + layout["q"], size)
            source.note("the current is worked out from P and Q, as the totals of three phases")
        if not source.has_angle:
            source.note(NO_ANGLE)
        if keys := [key for key in ("v_ang", "i_ang") if key in layout]:
            frequency = values.get("frequency", [time * np.nan])[0]
            for key in keys:
                # An angle without a unit is taken to be in that of the other.
                columns = layout[key] if layout[key][0].unit else [column for each in keys for column in layout[each]]
                alike = [
                    each for each in keys if not layout[key][0].unit or layout[each][0].unit in ("", columns[0].unit)
                ]
                angles = [values[each][0] for each in alike]
                scales[key] = units.angle_scale(source, columns, angles, time, frequency)
        self._scales = scales

    def _phasor(self, values: dict[str, list[Array]], kind: str) -> tuple[Array, Array]:
        scale, key = self._scales[kind], self._keys(kind)[0]
        if len(columns := self._layout[key]) == 1 and columns[0].phase == "A":
            self._source.note(
                f"column {columns[0]} stands in for the positive sequence, as if the phases were balanced"
            )
        if key.endswith("mag"):
            sizes, degrees = np.array(values[key]), np.array(values[f"{kind}_ang"]) * self._scales[f"{kind}_ang"]
            if len(sizes) == 1:
                return sizes[0] * scale, degrees[0]
            phasors = np.where(sizes < 0, np.nan, sizes) * np.exp(1j * np.radians(degrees))
        else:
            phasors = np.array(values[key]) + 1j * np.array(values[f"{kind}_imag"])
        positive = phasors[0]
        if len(phasors) == 3:
            positive, negative, _ = symmetrical_components(*phasors)
            backward = np.abs(negative) > 10 * np.abs(positive)
            if backward.sum() > 0.5 * np.isfinite(positive).sum():
                raise self._source.error(
                    f"the phases of {key} turn backwards; {ask(key, 'A,C,B')}, with the columns' names or positions, "
                    "and likewise for its other part"
                )
        return np.abs(positive) * scale, np.degrees(np.angle(positive))

    def _extras(self, values: dict[str, list[Array]]) -> dict[str, Array]:
        source, found = self._source, {}
        if "frequency" in values:
            hertz, column = values["frequency"][0], self._layout["frequency"][0]
            if units.typical(hertz) < 40 or units.typical(hertz) > 70:
                source.note(f"column {column} is not the actual frequency in Hz, and is left out")
            else:
                found["freq_hz"] = hertz
        for key in {"efd", "tm"} & values.keys():
            if base := self._base(key):
                found[f"{key}_pu"] = values[key][0] / base
        return found

    def _base(self, key: str) -> float | None:
        """What 1 pu is in the column for efd, ifd or tm; None if the column is left out."""
        source, column = self._source, self._layout[key][0]
        base = {"efd": source.mapping.efd_base, "ifd": source.mapping.ifd_base}.get(key)
        mapped = getattr(source.mapping, key) is not None
        if base or column.unit == "pu" or (mapped and key == "tm") or plain_name(column.name) in PLAIN:
            return base or 1.0
        remedy = ask("tm", "NAME") if key == "tm" else ask(f"{key}_base", "X") + ", the column's value at 1 pu"
        if mapped:
            raise source.error(f"column {column} is not marked per unit; {remedy}")
        source.note(f"column {column} is not marked per unit, and is left out; {remedy}")
        return None
