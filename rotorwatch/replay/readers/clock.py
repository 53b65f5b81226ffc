"""The time of each row, from one, two or three columns."""

import math
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rotorwatch.devices.quantities import Array
from rotorwatch.replay.readers.dates import Dates
from rotorwatch.replay.readers.layout import Layout
from rotorwatch.replay.readers.names import Column
from rotorwatch.replay.readers.source import Source, ask
from rotorwatch.runtime.findings.plausibility import FRAMES_TO_JUDGE, reporting_rate

_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9, "excel": 1 / 86400}
_EXCEL_1970 = 25569
_TIME_BASES = (10**3, 10**4, 10**5, 10**6, 10**7, 1 << 20, 1 << 24, 10**9)


class Clock:
    """What has to be inferred is settled on the first chunk."""

    def __init__(self, source: Source, layout: Layout, plain: bool, ordered: bool = True) -> None:
        self._source, self._plain = source, plain
        self._columns: dict[str, Column] = {
            key: layout[key][0] for key in layout if key in ("time", "date", "fraction", "arrival")
        }
        self._dates = {key: Dates(source, f"column {column}", ordered) for key, column in self._columns.items()}
        self._unit = ""
        self._base: float | None = source.mapping.time_base

    def __call__(self, chunk: dict[int, Any]) -> tuple[Array, Array]:
        """(time, arrival)."""
        values = {key: chunk[column.position] for key, column in self._columns.items()}
        time = values["time"]
        if "date" in values and not isinstance(time, np.ndarray) and pa.types.is_string(time.type):
            first = "".join(time.drop_null()[:1].to_pylist())
            if ":" in first[:4]:
                day = pc.replace_substring_regex(values["date"].cast(pa.string()), r"[ T]00:00(:00(\.0+)?)?$", "")
                time = pc.binary_join_element_wise(day, time, " ")
        time = self._seconds("time", time, "fraction" in values)
        if "date" in values and isinstance(values["time"], np.ndarray) and not self._plain:
            self._require_one_day(values["date"], time)
        if "fraction" in values:
            time = self._with_fraction(time, values["fraction"])
        arrival = self._seconds("arrival", values["arrival"]) if "arrival" in values else np.full(len(time), np.nan)
        return time, arrival

    def _require_one_day(self, dates: Any, time: Array) -> None:
        """Seconds of the day start again at midnight, and sorting them would put the later day first."""
        if len(dates.drop_null().unique()) > 1 and (np.abs(np.diff(time)) > 43200).any():
            raise self._source.error(
                f"column {self._columns['time']} starts again with each date; export it as a time of day, 14:05:09.033"
            )

    def _seconds(self, key: str, values: Any, whole: bool = False) -> Array:
        if not isinstance(values, np.ndarray):
            return self._dates[key](values)
        if not self._unit:
            stated = self._source.mapping.time_unit or self._columns[key].unit
            self._unit = stated if stated in _PER_SECOND else "s" if whole else self._infer_unit(values)
        if self._unit == "excel":
            micro = np.round((values - _EXCEL_1970) * 86400e6)
            return self._dates[key](
                pa.array(micro, mask=~(np.abs(micro) < 1e17)).cast(pa.int64()).cast("timestamp[us]")
            )
        stated = self._columns[key].unit if key == "arrival" else ""
        scale = _PER_SECOND.get(stated) or _PER_SECOND[self._unit]
        return values if scale == 1 else values / scale

    def _infer_unit(self, values: Array) -> str:
        rate, unit = reporting_rate(values[:FRAMES_TO_JUDGE]), self._source.unit
        if math.isnan(rate) or 0.9 < rate < 300:
            return "s"
        typical = float(np.nanmedian(values))
        for name, scale in _PER_SECOND.items():
            seconds = typical / scale - (_EXCEL_1970 * 86400 if name == "excel" else 0)
            is_date, fits = 3e8 < seconds < 5e9, unit and abs(rate * scale / unit.pmu.rate - 1) < 0.1
            if 0.9 < rate * scale < 300 and (is_date or (fits and not self._plain and name != "excel")):
                label = "spreadsheet days" if name == "excel" else name
                self._source.note(f"time is read in {label}, which alone gives a PMU's rate ({rate * scale:.3g}/s)")
                return name
        if self._plain:
            self._source.seconds_assumed = True
            return "s"
        raise self._source.error(
            f"column {self._columns['time']} has no unit, and steps by {1 / rate:.4g}; {ask('time_unit', *_PER_SECOND)}"
        )

    def _with_fraction(self, time: Array, fraction: Array) -> Array:
        column, source = self._columns["fraction"], self._source
        if np.nansum(time % 1):
            if self._base or source.mapping.fraction is not None:
                raise source.error(
                    f"the time has a fraction of its own beside column {column}; check time and fraction"
                )
            return time
        if not self._base and np.isfinite(fraction).any():
            self._base = _PER_SECOND.get(column.unit) or self._infer_base(fraction[np.isfinite(fraction)])
        base = self._base or 1
        if ((fraction < 0) | (fraction >= base)).any():
            raise source.error(f"column {column} reaches {np.nanmax(fraction):.10g}; {ask('time_base', 'N')}")
        return np.round(time * 1e6 + fraction / base * 1e6) / 1e6

    def _infer_base(self, fraction: Array) -> float:
        """The counts of a whole second, where the column is seen to run up to one."""
        steps, column = np.unique(fraction), self._columns["fraction"]
        if 0 < steps[-1] < 1:
            return 1
        step = float(np.median(np.diff(steps))) if len(steps) > 1 else math.nan
        for base in _TIME_BASES:
            if steps[-1] < base and abs(steps[-1] + step - base) <= step + 1 and len(fraction) > len(steps):
                self._source.note(f"column {column} counts {base} to the second, as its largest values show")
                return base
        raise self._source.error(f"the counts in a second of column {column} are not clear; {ask('time_base', 'N')}")
