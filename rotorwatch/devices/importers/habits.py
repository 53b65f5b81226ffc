"""How planning cases write a winding or a saturation that is not there, and what a unit file has in its place."""

from rotorwatch.devices.importers.dynamics import Sheet
from rotorwatch.devices.machines.region import REAL_TQ10_S

IDLE_DAMPER_S = 0.03  # any time constant would do for a winding that has no effect
TOKEN_SATURATION = 1e-3


def _changed(sheet: Sheet, note: str, **constants: float) -> Sheet:
    return sheet._replace(constants=sheet.constants | constants, notes=(*sheet.notes, note))


def _no_saturation(sheet: Sheet) -> Sheet:
    s10, s12 = sheet.constants.get("S10", 0), sheet.constants.get("S12", 0)
    if 0 <= s10 < 1e-12 and s12:
        return _changed(sheet, f"S(1.0) is 0, so S(1.2) = {s12:g} is not used and there is no saturation", S10=0)
    if 0 <= s12 <= s10 <= TOKEN_SATURATION and s10:
        return _changed(sheet, f"S(1.0) = {s10:g} with S(1.2) = {s12:g} is taken as no saturation", S10=0, S12=0)
    return sheet


def _idle_dampers(sheet: Sheet) -> Sheet:
    for axis in () if "xq2" in sheet.constants else "dq":  # the models with x″q take 0 as it stands
        known = sheet.constants
        slow, fast = known.get(f"T{axis}10", 0), known.get(f"T{axis}20", 0)
        if slow > 0 and (fast == 0 or fast >= slow) and known[f"x{axis}1"] == known["xd2"]:
            time = min(IDLE_DAMPER_S, slow / 2)
            note = f"x″ = x′{axis} leaves no {axis}-axis damper, so T″{axis}0 = {time:g} s, for {fast:g}, has no effect"
            sheet = _changed(sheet, note, **{f"T{axis}20": time})
    return sheet


def _open_q_winding(sheet: Sheet) -> Sheet:
    """A winding without a time constant carries no current, whatever x′q is."""
    known = sheet.constants
    if known.get("Tq10") != 0 or known["xq1"] == known["xq"]:
        return sheet
    return _changed(sheet, f"T′q0 is 0, so x′q = {known['xq1']:g} has no effect, and xq replaces it", xq1=known["xq"])


def _salient_as_round(sheet: Sheet) -> Sheet:
    known = sheet.constants
    if (
        sheet.model not in ("genrou", "genroe")
        or known["xq1"] != known["xq"]
        or known["Tq10"] < 0
        or known["Tq20"] < known["Tq10"] <= REAL_TQ10_S
    ):
        return sheet
    note = (
        f"T′q0 = {known['Tq10']:g} with x′q = xq leaves one q-axis winding, so it is written as a salient machine: as "
        "GENSAE with this record's curve, which saturates E″ and has the same steady states. GENSAL would saturate E′q"
    )
    return sheet._replace(
        model="gensae",
        constants={key: value for key, value in known.items() if key not in ("xq1", "Tq10")},
        curve=sheet.curve or ("scaled-quadratic" if sheet.model == "genrou" else None),
        notes=(*sheet.notes, note),
    )


def plainly(sheet: Sheet) -> Sheet:
    """The same machine, with a note of each change."""
    for habit in (_no_saturation, _idle_dampers, _open_q_winding, _salient_as_round):
        sheet = habit(sheet)
    return sheet
