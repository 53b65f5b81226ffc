"""Which columns hold one PMU's measurements."""

from collections.abc import Iterable

from rotorwatch.devices.frames import PHASOR_KEYS
from rotorwatch.devices.wire.selection import listing
from rotorwatch.replay.readers.names import PLAIN, Column, plain_name, words
from rotorwatch.replay.readers.source import Source, ask

CLOCK_KEYS = ("time", "date", "fraction", "arrival", "pmu_column")
PHASOR_PARTS = [f"{kind}_{part}" for kind in "vi" for part in ("mag", "ang", "real", "imag")]
MAGNITUDE_KEYS = ("v_mag", "p", "q")

Layout = dict[str, list[Column]]


def choose_pmu(source: Source, names: Iterable[str]) -> str:
    """The one name that the settings leave: in full, or by some of its words."""
    names, wanted = list(names), source.mapping.pmu
    found = names
    if wanted is not None:
        found = [name for name in names if name == str(wanted)]
        found = found or [name for name in names if words(name) == words(str(wanted))]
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


def find_layout(source: Source, columns: list[Column]) -> Layout:
    """The columns for each key of the [log] table that will be read."""
    given, layout, pool = source.mapping.given(), Layout(), columns
    if plain := is_plain(columns):
        pool = [column for column in columns if plain_name(column.name) in PLAIN or column.quantity == "pmu_column"]
        pool += [column for column in columns if column.quantity in ("date", "fraction", "ifd")]

    def add(key: str, among: list[Column]) -> bool:
        if (pick := given.get(key)) is not None:
            picks = pick if isinstance(pick, tuple) else (pick,)
            layout[key] = [_picked(source, columns, key, each) for each in picks]
        else:
            taken = {column for chosen in layout.values() for column in chosen}
            if found := _detected(source, [column for column in among if column not in taken], key):
                layout[key] = found
        return key in layout

    def missing(keys: str, example: str) -> Exception:
        remedy = f"{ask(example, 'NAME')}, by name or position, of: {listing(map(str, columns))}"
        if example == "v_ang":
            remedy += f"; if the log has |V|, P and Q but no angle, {ask('has_angle', 'false')}"
        return source.error(f"no column for {keys}; {remedy}")

    for key in sorted(CLOCK_KEYS, key=lambda key: key not in given):
        add(key, pool)
    if "time" not in layout and "date" in layout:
        layout["time"] = layout.pop("date")
    if "time" not in layout:
        raise missing("the time", "time")
    if source.times_only:
        return layout

    pmus = list(dict.fromkeys(column.pmu for column in pool if column.quantity in ("v_mag", "v_real")))
    mapped = [key for key in ("v_mag", "v_real") if key in given]
    if mapped and source.mapping.pmu is None:
        add(mapped[0], pool)
        pmu = layout[mapped[0]][0].pmu
    elif len(pmus) > 1 or (any(pmus) and "pmu_column" not in layout):
        pmu = choose_pmu(source, pmus)
    else:
        pmu = "".join(pmus)
        if source.mapping.pmu is not None and "pmu_column" not in layout:
            source.note(f"the log names no PMU, so pmu = {source.mapping.pmu!r} is not checked")
    own = [column for column in pool if column.pmu == pmu]
    if len(pmus) < 2:  # "Bus voltage" and "Line current" are then one PMU's
        own += [c for c in pool if c.pmu != pmu and c.quantity not in {column.quantity for column in own}]

    def phasor(kind: str) -> bool:
        forms = [(f"{kind}_mag", f"{kind}_ang"), (f"{kind}_real", f"{kind}_imag")]
        for form in [form for form in forms if given.keys() & form] or forms:
            if all(key in given or _has(own, key) for key in form) and all(add(key, own) for key in form):
                first, second = (layout[key] for key in form)
                if len(first) != len(second) or (len(first) == 1 and {first[0].phase, second[0].phase} == {"", "A"}):
                    raise source.error(f"{' and '.join(form)} are not of the same phases; {ask(form[1], 'NAME')}")
                return True
            if given.keys() & form and (kind, given.keys() & form) != ("v", {"v_mag"}):
                raise missing(" with ".join(form), next(key for key in form if key not in given))
        return False

    reads_phasors = source.unit.reads_phasors if source.unit else _has(own, "v_") or bool(mapped) or not _has(own, "p")
    angle_not_found = False
    if reads_phasors and source.mapping.has_angle is False:
        if others := [key for key in PHASOR_PARTS if key in given and key != "v_mag"]:
            raise source.error(f"has_angle = false reads only v_mag, p and q; leave out either it or {others[0]}")
        for key in MAGNITUDE_KEYS:
            if not add(key, own):
                raise missing(f"{key}, which a log without an angle needs", key)
    elif reads_phasors and not phasor("v"):
        example = "v_ang" if _has(own, "v_mag") or "v_mag" in given else "v_mag"
        if source.mapping.has_angle or not all(add(key, own) for key in MAGNITUDE_KEYS):
            raise missing("the voltage (v_mag_kv and v_ang_deg)", example)
        angle_not_found = True
    elif reads_phasors:
        by_power = given.keys() & {"p", "q"} and not any(key.startswith("i_") for key in given)
        if (by_power or not phasor("i")) and not (add("p", own) and add("q", own)):
            example = "i_ang" if _has(own, "i_mag") else "i_mag"
            raise missing("the current (i_mag_a and i_ang_deg), or for P and Q", example)
    elif not add("p", own):
        raise missing("the power (p_pu)", "p")
    source.has_angle = not reads_phasors or bool(layout.keys() & {"v_ang", "v_imag"})
    extras = ["frequency", "efd", "ifd", "tm"] + ([] if source.mapping.ignore_status else ["status"])
    for key in extras + (["p", *PHASOR_PARTS] if plain and source.has_angle else []):
        if key not in layout:
            add(key, own)
    positions = [column.position for chosen in layout.values() for column in chosen]
    # Any column that is not read could be the angle, under a name that was not recognised.
    if angle_not_found and len(set(positions)) < len(columns):
        raise missing("the voltage's angle", "v_ang")
    if twice := [position for position in positions if positions.count(position) > 1]:
        raise source.error(f"column {columns[twice[0]]} would be read as two quantities; name a column for each")
    return layout
