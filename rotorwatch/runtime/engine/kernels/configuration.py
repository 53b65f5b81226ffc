"""From designs to the engine's memory."""

import math

import numpy as np

from rotorwatch.devices.machines.unit import Unit
from rotorwatch.devices.quantities import Array
from rotorwatch.runtime.engine.jit import Record, Records
from rotorwatch.runtime.engine.kernels import aligned, bands, screening, thesis
from rotorwatch.runtime.engine.kernels.buffer import LEAD_S
from rotorwatch.runtime.engine.kernels.layout import SLOT


def configure(
    record: Record, thesis_model: Record, unit: Unit, gain: Array, schedule: Array | None, wait: float | None
) -> None:
    link, rate = unit.link, unit.pmu.rate
    record["reads_phasors"], record["rate"], record["clock"] = unit.reads_phasors, rate, -math.inf
    record["wait"] = link.max_delay_s if wait is None else wait
    record["hold"] = hold = max(link.max_delay_s, record["wait"])
    record["leap"] = hold + max(0.1, 3.5 / rate)
    record["stale_frames"] = math.ceil(max(link.stale_after_s, 2 * link.max_delay_s) * rate - 1e-9)
    record["ring_mask"] = (1 << math.ceil(math.log2((hold + LEAD_S) * rate + 6))) - 1
    if unit.reads_phasors:
        aligned.configure(record, unit, gain, schedule)
        bands.configure(record, unit, gain, schedule)
        screening.configure(record, unit.noise.voltage, rate)
    else:
        thesis.configure(thesis_model, unit, gain)


def lay_out_rings(units: Records) -> Records:
    """Rings of one size are interleaved, so that a pass over the units at one instant walks straight through memory."""
    used = 0
    for mask in np.unique(units["ring_mask"]):
        group = np.flatnonzero(units["ring_mask"] == mask)
        units["ring_start"][group], units["ring_stride"][group] = used + np.arange(len(group)), len(group)
        used += (mask + 1) * len(group)
    ring = np.empty(used, SLOT)
    ring.view(np.uint8).fill(0)  # np.zeros would leave the system to find the pages when the first frames come
    return ring
