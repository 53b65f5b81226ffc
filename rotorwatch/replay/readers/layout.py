"""Which columns hold one PMU's measurements."""

from collections.abc import Iterable

from rotorwatch.devices.frames import PHASOR_KEYS
from rotorwatch.devices.wire.selection import listing
from rotorwatch.replay.readers.names import PLAIN, Column, is_long_form, plain_name, words
from rotorwatch.replay.readers.owners import Owners, device
from rotorwatch.replay.readers.source import Source, Table, ask

CLOCK_KEYS = ("time", "date", "fraction", "arrival", "pmu_column")
PHASOR_PARTS = [f"{kind}_{part}" for kind in "vi" for part in ("mag", "ang", "real", "imag")]
MAGNITUDE_KEYS = ("v_mag", "p", "q")
FLAG_KEYS = ("status", "time_quality", "flag")
# The second half of a measurement, and the first, with which it must share a source.
_FIRST_HALF = {"v_ang": "v_mag", "v_imag": "v_real", "i_ang": "i_mag", "i_imag": "i_real", "q": "p"}

Layout = dict[str, list[Column]]


def choose_pmu(source: Source, names: Iterable[str]) -> str:
    """The one name that the settings leave: in full, or by some of its words."""
    names, wanted = list(names), source.mapping.pmu
    found = names
    if wanted is not None:
        found = [name for name in names if name == str(wanted)]
        found = found or [name for name in names if words(name) == words(str(wanted))]
        found = found or [name for name in names if words(device(name)) == words(str(wanted))]
        found = found or [name for name in names if f" {words(str(wanted))} " in f" {words(name)} "]
    if len(found) != 1:
        cause = f"holds {len(names)} PMUs" if wanted is None else f"{len(found)} PMUs match {wanted!r:.80}"
        raise source.error(f"{cause}; give --pmu NAME (or pmu in [log]), one of: {listing(map(repr, names))}")
    return found[0]


def is_plain(columns: list[Column]) -> bool:
    names = {plain_name(column.name) for column in columns}
    return "time" in names and (names >= set(PHASOR_KEYS) or ("p_pu" in names and not _has(columns, "v_")))


def _has(columns: list[Column], prefix: str) -> bool:
    return any(column.quantity.startswith(prefix) for column in columns)


def _picked(source: Source, columns: list[Column], key: str, pick: str | int) -> Column:
    if isinstance(pick, int):
        found = columns[pick : pick + 1]
    else:
        found = [column for column in columns if column.name == pick]
        found = found or [column for column in columns if words(column.name) == words(pick)]
        found = found or [column for column in columns if plain_name(column.name) == plain_name(pick)]
    if len(found) != 1:
        raise source.error(
            f"{len(found)} columns match {key} = {pick!r:.80}; give a name or position of: {listing(map(str, columns))}"
        )
    return found[0]


def _detected(source: Source, columns: list[Column], key: str) -> list[Column]:
    found = [column for column in columns if column.quantity == key]
    by_phase = {phase: [c for c in found if c.phase == phase] for phase in ("", "A", "B", "C", "LL", "AB")}
    if not by_phase[""] and all(len(by_phase[phase]) == 1 for phase in "ABC"):
        return [by_phase[phase][0] for phase in "ABC"]
    found = by_phase[""] or by_phase["A"] or by_phase["LL"] or by_phase["AB"]
    if len(found) > 1:
        if key in ("frequency", "efd", "ifd", "tm") and len({plain_name(column.name) for column in found}) > 1:
            source.note(f"{key} is left out, since several columns could be it; {ask(key, 'POSITION')}")
            return []
        count = "two" if len(found) == 2 else len(found)
        raise source.error(f"{count} columns could be {key}: {listing(map(str, found))}; {ask(key, 'POSITION')}")
    return found


class _Search:
    """A layout as it is put together, key by key."""

    def __init__(self, source: Source, columns: list[Column]) -> None:
        self.source, self.columns, self.given, self.layout = source, columns, source.mapping.given(), Layout()

    def _free(self, among: list[Column]) -> list[Column]:
        taken = {column for chosen in self.layout.values() for column in chosen}
        return [column for column in among if column not in taken]

    def add(self, key: str, among: list[Column]) -> bool:
        if (pick := self.given.get(key)) is not None:
            picks = pick if isinstance(pick, tuple) else (pick,)
            self.layout[key] = [_picked(self.source, self.columns, key, each) for each in picks]
        elif found := self._other_half(key) or _detected(self.source, self._free(among), key):
            self.layout[key] = found
        return key in self.layout

    def _other_half(self, key: str) -> list[Column]:
        """The columns that are named like the first half's, such as the angle of a magnitude."""
        wanted = [(c.pmu, c.terminal, c.phase) for c in self.layout.get(_FIRST_HALF.get(key, ""), []) if c.quantity]
        free = [column for column in self._free(self.columns) if column.quantity == key]
        found = [[c for c in free if (c.pmu, c.terminal, c.phase) == each] for each in wanted]
        return [each[0] for each in found] if all(len(each) == 1 for each in found) else []

    def missing(self, keys: str, example: str, cause: str = "") -> Exception:
        remedy = f"{ask(example, 'NAME')}, by name or position, of: {listing(map(str, self.columns))}"
        if example == "v_ang":
            remedy += f"; if the log has |V|, P and Q but no angle, {ask('has_angle', 'false')}"
        return self.source.error(f"no column for {keys}{cause}; {remedy}")

    def add_clock(self, among: list[Column]) -> None:
        for key in sorted(CLOCK_KEYS, key=lambda key: key not in self.given):
            self.add(key, among)
        if "time" not in self.layout and "date" in self.layout:
            self.layout["time"] = self.layout.pop("date")
        if "time" not in self.layout:
            raise self.missing("the time", "time")

    def add_flags(self, among: list[Column]) -> None:
        if self.source.mapping.ignore_status:
            return
        if self.add("status", []):
            among = [column for column in among if column.coding not in ("STAT", "word")]
        self.add("time_quality", [])
        if flags := [column for column in self._free(among) if column.quantity == "flag"]:
            self.layout["flag"] = flags

    def add_phasor(self, kind: str, among: list[Column]) -> bool:
        given, forms = self.given.keys(), [(f"{kind}_mag", f"{kind}_ang"), (f"{kind}_real", f"{kind}_imag")]
        for form in [form for form in forms if given & form] or forms:
            possible = form[0] in given or all(key in given or _has(among, key) for key in form)
            if possible and all(self.add(key, among) for key in form):
                first, second = (self.layout[key] for key in form)
                if len(first) != len(second) or (len(first) == 1 and {first[0].phase, second[0].phase} == {"", "A"}):
                    raise self.source.error(f"{' and '.join(form)} are not of the same phases; {ask(form[1], 'NAME')}")
                return True
            if given & form and (kind, given & form) != ("v", {"v_mag"}):
                raise self.missing(" with ".join(form), next(key for key in form if key not in given))
        return False

    def choose_pmu(self, pool: list[Column], pmus: list[str]) -> str:
        source, mapped = self.source, [key for key in ("v_mag", "v_real") if key in self.given]
        if mapped and source.mapping.pmu is None:
            self.add(mapped[0], pool)
            return self.layout[mapped[0]][0].pmu
        if len(pmus) > 1 or (any(pmus) and "pmu_column" not in self.layout):
            return choose_pmu(source, pmus)
        if source.mapping.pmu is not None and "pmu_column" not in self.layout:
            source.note(f"the log names no PMU, so pmu = {source.mapping.pmu!r} is not checked")
        return "".join(pmus)

    def add_current(self, own: list[Column], pmu: str) -> None:
        """A current that is named, then one under the PMU's own name, its own P and Q, and any that goes with it."""
        named = [column for column in own if column.pmu == pmu]
        by_power = self.given.keys() & {"p", "q"} or (
            pmu and _has(named, "p") and _has(named, "q") and not _has(named, "i_")
        )
        by_power = by_power and not any(key.startswith("i_") for key in self.given)
        if (by_power or not self.add_phasor("i", own)) and not (self.add("p", own) and self.add("q", own)):
            example = "i_ang" if _has(own, "i_mag") else "q" if "p" in self.layout else "i_mag"
            others = {c.pmu: None for c in self.columns if c.quantity[:2] in ("i_", "p", "q") and c not in own}
            cause = f": {pmu!r} has no {'Q' if example == 'q' else 'current'}, and the columns of "
            cause += f"{listing(map(repr, others))} seem to be another unit's"
            raise self.missing("the current (i_mag_a and i_ang_deg), or for P and Q", example, cause if others else "")

    def require_whole_measurements(self, owners: Owners) -> None:
        for key in _FIRST_HALF.keys() & self.layout.keys() - self.given.keys():
            for first, second in zip(self.layout.get(_FIRST_HALF[key], []), self.layout[key], strict=False):
                if first.quantity and not owners.are_halves(first, second):
                    raise self.missing(key, key, f": {first} and {second} seem to be measured in different places")


def find_layout(source: Source, columns: list[Column]) -> Layout:
    """The columns for each key of the [log] table that will be read, and under "flag" those that judge a row."""
    search, pool = _Search(source, columns), columns
    given, layout = search.given, search.layout
    if plain := is_plain(columns):
        kept = ("pmu_column", "date", "fraction", "ifd", "flag")
        pool = [column for column in columns if plain_name(column.name) in PLAIN or column.quantity in kept]
    search.add_clock(pool)
    if source.times_only:
        return layout

    owners = Owners(pool, source.mapping.pmu)
    pmu = search.choose_pmu(pool, owners.pmus)
    own = owners.columns_of(pmu)
    has_voltage = _has(own, "v_") or bool(given.keys() & {"v_mag", "v_real"})
    reads_phasors = source.unit.reads_phasors if source.unit else has_voltage or not _has(own, "p")
    angle_not_found = False
    if reads_phasors and source.mapping.has_angle is False:
        if others := [key for key in PHASOR_PARTS if key in given and key != "v_mag"]:
            raise source.error(f"has_angle = false reads only v_mag, p and q; leave out either it or {others[0]}")
        for key in MAGNITUDE_KEYS:
            if not search.add(key, own):
                raise search.missing(f"{key}, which a log without an angle needs", key)
    elif reads_phasors and not search.add_phasor("v", own):
        example = "v_ang" if _has(own, "v_mag") or "v_mag" in given else "v_mag"
        if source.mapping.has_angle or not all(search.add(key, own) for key in MAGNITUDE_KEYS):
            raise search.missing("the voltage (v_mag_kv and v_ang_deg)", example)
        angle_not_found = True
    elif reads_phasors:
        search.add_current(own, pmu)
    elif not search.add("p", own):
        raise search.missing("the power (p_pu)", "p")
    search.require_whole_measurements(owners)
    for key in layout.keys() & {"i_mag", "i_real", "p"} - given.keys():
        if reads_phasors and owners.is_by_place(pmu, column := layout[key][0]):
            source.note(f"{column.pmu!r} is taken to carry the output of the unit whose voltage is that of {pmu!r}")
    source.has_angle = not reads_phasors or bool(layout.keys() & {"v_ang", "v_imag"})
    for key in ["frequency", "efd", "ifd", "tm"] + (["p", *PHASOR_PARTS] if plain and source.has_angle else []):
        if key not in layout:
            search.add(key, own)
    search.add_flags(own)
    read = [column.position for chosen in layout.values() for column in chosen]
    # Any column that is not read could be the angle, under a name that was not recognised.
    if angle_not_found and len(set(read)) < len(columns):
        raise search.missing("the voltage's angle", "v_ang")
    if twice := [position for position in read if read.count(position) > 1]:
        raise source.error(f"column {columns[twice[0]]} would be read as two quantities; name a column for each")
    return layout


def find_long_layout(source: Source, columns: list[Column]) -> Layout | None:
    """The layout of a table with a row for each tag and time; None for any other."""
    search = _Search(source, columns)
    is_wide = any(column.is_phasor or column.quantity == "p" for column in columns)
    if not search.given.keys() & {"tag", "value"} and (is_wide or not is_long_form([c.name for c in columns])):
        return None
    for key in sorted(("tag", "value"), key=lambda key: key not in search.given):
        if not search.add(key, columns):
            raise search.missing(f"the {key}", key)
    search.add_clock(columns)
    search.add_flags(columns)
    search.add("unit_column", columns)
    return search.layout


def positions(table: Table, layout: Layout) -> tuple[list[int], list[int], list[int]]:
    """The columns that `table.read` is to give as numbers, as texts and as codes."""
    numbers, texts, codes = list[int](), list[int](), list[int]()
    for key, columns in layout.items():
        for column in columns:
            is_text = key in ("date", "pmu_column", "tag", "unit_column")
            is_text |= key in ("time", "arrival") and table.is_text(column.position)
            (codes if key in FLAG_KEYS else texts if is_text else numbers).append(column.position)
    return numbers, texts, codes
