"""The engine's memory: one record for each unit, and a ring of slots, one for each recent frame."""

import numpy as np

from rotorwatch.devices.frames import STATUSES
from rotorwatch.runtime.engine.kernels import aligned, bands, changes, recovery, screening

# Every packet ends in exactly one of these.
FATES = ("accepted", "invalid", "duplicate", "late", "early", "off_grid", "time_jump")
ACCEPTED, INVALID, DUPLICATE, LATE, EARLY, OFF_GRID, TIME_JUMP = range(len(FATES))

EMPTY, GOOD, BAD = range(3)
AGES = 128
NO_FRAME = -(2**62)
NO_STATE = 2**40  # the `coast` of a slot that has no estimate

SLOT = np.dtype(
    [
        ("frame", "i8"),
        ("coast", "i8"),  # frames since the last correction
        *aligned.SLOT_FIELDS,
        *bands.SLOT_FIELDS,
        *changes.SLOT_FIELDS,
        *screening.SLOT_FIELDS,
        ("content", "i1"),
        ("status", "i1"),
        ("recovering", "i2"),  # frames until the certified gains take over again
        *recovery.SLOT_FIELDS,
    ],
    align=True,
)

UNIT = np.dtype(
    [
        ("index", "i8"),
        ("wait", "f8"),
        ("hold", "f8"),  # how long after its stamp a packet can still be used
        ("leap", "f8"),  # a larger move of the clock is in doubt until more frames confirm it
        ("clock", "f8"),
        ("phase", "f8"),  # frame k has the time k / rate + phase
        ("next", "i8"),  # the first frame not yet published
        ("computed", "i8"),  # the slots up to this frame hold a current state
        *bands.MODEL_FIELDS,
        ("in_doubt", "?"),  # frames are being held for such a leap
        ("running", "?"),
        ("publishing", "?"),
        ("reads_phasors", "?"),
        ("rate", "f8"),
        ("newest", "i8"),
        ("stale_frames", "i4"),
        ("ring_start", "i4"),
        ("ring_mask", "i4"),
        ("ring_stride", "i4"),
        *screening.MODEL_FIELDS,
        *aligned.MODEL_FIELDS,
        ("fates", "i8", (len(FATES),)),
        ("reruns", "i8"),
        ("reasons", "i8", (len(screening.REASONS),)),
        ("statuses", "i8", (len(STATUSES),)),
        ("out_of_region", "i8"),
        ("unloaded", "i8"),  # packets with no current
        ("neighbours", "i8"),  # pairs of accepted packets for consecutive frames
        ("timed", "i8"),  # packets whose age was noted
        ("ages", "f4", (AGES,)),  # of the latest packets, on arrival
        *recovery.MODEL_FIELDS,
    ],
    align=True,
)
