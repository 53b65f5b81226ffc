"""Where each revision of the load-flow file keeps what a unit needs."""

from typing import NamedTuple


class Section(NamedTuple):
    """`ends` and `status` are for equipment that matters only by being in service at a bus."""

    name: str
    heading: str  # a word of the comment that announces it
    ends: int = 0
    status: int = 0
    optional: bool = False  # some programs leave it out, which the comment shows


class BusFields(NamedTuple):
    name: int
    kind: int
    kilovolts: int
    voltage: int
    counts: tuple[int, ...]  # of the fields of a record that is written in full
    holds: tuple[tuple[str, int], ...] = ()  # equipment, and the first of its two fields


class Layout(NamedTuple):
    revisions: range
    bus: BusFields
    sections: tuple[Section, ...]  # those after the buses, as far as the transformers
    system_wide: bool = False  # may come before the buses
    mbase: int = 8  # in a generator's record; ZR, ZX, RT, XT, GTAP and STAT follow it
    tab1: int = 13  # in the record of a transformer's first winding

    @property
    def label(self) -> str:
        return f"revisions {self.revisions[0]} to {self.revisions[-1]}"


_BUS_23 = BusFields(name=9, kind=1, kilovolts=10, voltage=7, counts=(11, 12), holds=(("load", 2), ("shunt", 4)))
_BUS_24 = BusFields(name=1, kind=3, kilovolts=2, voltage=8, counts=(10, 11), holds=(("shunt", 4),))
_BUS_31 = BusFields(name=1, kind=3, kilovolts=2, voltage=7, counts=(9, 13))

GENERATORS = Section("generator", "generator")
TRANSFORMERS = Section("transformer", "transformer")
# Up to revision 27 a transformer is a branch with a ratio, and the next section gives its controls.
BRANCHES_WITH_RATIO = Section("branch", "branch", 2, 15)
ADJUSTMENTS = Section("transformer adjustment", "adjust")
_LOADS = Section("load", "load", 1, 2)
_SHUNTS = Section("shunt", "shunt", 1, 2)
_BRANCHES = Section("branch", "branch", 2, 13)
_DROOP = Section("voltage droop", "droop", optional=True)
_RATING_SETS = Section("rating set", "rating", optional=True)
_NETWORK_34 = (
    Section("branch", "branch", 2, 23),
    Section("switching device", "device", 2, 16, optional=True),
    TRANSFORMERS,
)

LAYOUTS = (
    Layout(range(20, 24), _BUS_23, (GENERATORS, BRANCHES_WITH_RATIO, ADJUSTMENTS)),
    Layout(range(24, 28), _BUS_24, (_LOADS, GENERATORS, BRANCHES_WITH_RATIO, ADJUSTMENTS)),
    Layout(range(28, 31), _BUS_24, (_LOADS, GENERATORS, _BRANCHES, TRANSFORMERS)),
    Layout(range(31, 34), _BUS_31, (_LOADS, _SHUNTS, GENERATORS, _BRANCHES, TRANSFORMERS)),
    Layout(range(34, 35), _BUS_31, (_LOADS, _SHUNTS, GENERATORS, *_NETWORK_34), True, tab1=22),
    Layout(range(35, 36), _BUS_31, (_LOADS, _SHUNTS, GENERATORS, *_NETWORK_34), True, mbase=9, tab1=23),
    Layout(
        range(36, 37),
        _BUS_31,
        (_LOADS, _SHUNTS, _DROOP, GENERATORS, _RATING_SETS, *_NETWORK_34),
        True,
        mbase=9,
        tab1=23,
    ),
)
# Tried in this order on a file that states no revision. The later ones differ too little to be told apart safely.
GUESSES = LAYOUTS[3::-1]
