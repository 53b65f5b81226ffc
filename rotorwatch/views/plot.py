"""A picture of the estimates, against the truth where there is one."""

from pathlib import Path

import numpy as np

from rotorwatch.devices.frames import BANDS, MEASURED, QUANTITIES, Rows
from rotorwatch.errors import InputError
from rotorwatch.files import PathLike, atomic_write
from rotorwatch.replay.scoring import Truth
from rotorwatch.replay.unknowable import lacks_angle
from rotorwatch.views.trace import Trace

PANELS = {
    "delta_deg": "rotor angle (°)",
    "speed_pu": "speed (pu)",
    "eq1_pu": "E′q (pu)",
    "ed1_pu": "E′d (pu)",
    "tm_pu": "torque (pu)",
    "efd_pu": "field voltage (pu)",
}
LABELS = PANELS | {"load_angle_deg": "load angle (°)"}
BAND_OF = dict(zip(("delta_deg", "speed_pu"), BANDS, strict=True))
FORMATS = ("png", "svg", "pdf")


def picture_format(path: PathLike) -> str:
    if (kind := Path(path).suffix.lower().lstrip(".")) not in FORMATS:
        raise InputError(f"{path}: the picture's name must end in .png, .svg or .pdf")
    return kind


class Plot:
    def __init__(self, path: PathLike, title: str, truth: Truth | None, band_scope: str = "") -> None:
        self._path, self._title, self._truth = path, title, truth or {}
        self._band_label = f"95 % band ({band_scope})" if band_scope else "95 % band"
        self._format = picture_format(path)
        self._trace = Trace(("time", *QUANTITIES, *BANDS, "unmeasured"))

    def __call__(self, rows: Rows) -> None:
        self._trace.extend(
            np.column_stack([*(rows[name] for name in ("time", *QUANTITIES, *BANDS)), rows["status"] != MEASURED])
        )

    def save(self) -> None:
        from matplotlib.figure import Figure

        data = self._trace.columns()
        start = data["time"][0] if len(data["time"]) else 0.0
        time = data["time"] - start
        figure = Figure(figsize=(10, 5.6), layout="constrained")
        figure.suptitle(self._title, parse_math=False)
        panels = figure.subplots(3, 2, sharex=True).ravel()
        names = list(PANELS)
        if lacks_angle(data):
            names[0] = "load_angle_deg"
            panels[1].text(0.5, 0.5, "unknown: the log has no angle", ha="center", transform=panels[1].transAxes)
            panels[1].set_yticks([])
        for axes, name in zip(panels, names, strict=True):
            if name in self._truth:
                axes.plot(self._truth["time"] - start, self._truth[name], color="0.7", linewidth=3, label="truth")
            axes.plot(time, data[name], color="tab:blue", linewidth=0.9, label="estimate")
            if name in BAND_OF and np.isfinite(band := data[BAND_OF[name]]).any():
                # The scale allows for the usual band only: the wide one of a start would flatten the curve.
                usual = np.minimum(band, 2 * np.nanmedian(band))
                axes.update_datalim(
                    np.column_stack([np.tile(time, 2), np.append(data[name] - usual, data[name] + usual)])
                )
                axes.set_ylim(axes.get_ylim())
                axes.fill_between(time, data[name] - band, data[name] + band, alpha=0.25, lw=0, label=self._band_label)
            axes.set_ylabel(LABELS[name])
            axes.ticklabel_format(useOffset=False)
            axes.grid(alpha=0.3)
        gaps = time[data["unmeasured"] > 0]
        along_the_foot = panels[0].get_xaxis_transform()
        panels[0].plot(gaps, 0 * gaps + 0.02, "|", color="tab:red", ms=4, transform=along_the_foot, label="no frame")
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
        for axes in panels[-2:]:
            axes.set_xlabel("time (s)")
        with atomic_write(self._path) as file:
            figure.savefig(file, format=self._format, dpi=110)
