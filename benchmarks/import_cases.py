"""Import and design every machine of the PSS/E cases that ANDES ships: python -m benchmarks.import_cases"""

import functools
from pathlib import Path

from benchmarks.tables import table
from rotorwatch import design_filter
from rotorwatch.devices.importers.dynamics import is_machine
from rotorwatch.devices.importers.dyr import read_dyr
from rotorwatch.devices.importers.raw import read_raw
from rotorwatch.devices.importers.units import Options, import_unit
from rotorwatch.devices.machines.unit import Pmu, Unit
from rotorwatch.errors import RotorwatchError
from tests.support.andes_cases import CASES, andes_cases


@functools.cache
def design_once(machine):
    return design_filter(Unit(name="unit", machine=machine, pmu=Pmu(rate=60)).with_defaults())


def main() -> None:
    if not (folder := andes_cases()):
        raise SystemExit("needs ANDES: pip install -e '.[verify]'")
    rows, failures = [], []
    for dyr, raw in CASES.items():
        case, records = read_raw(folder / raw), read_dyr(folder / dyr)
        for model in sorted(filter(is_machine, {record.model for record in records})):
            chosen, notes, designed = [record for record in records if record.model == model], [], 0
            for record in chosen:
                try:
                    result = import_unit(record, case, Options(60, 60))
                    notes.append(" ".join(result.notes))
                    design_once(result.unit.machine)
                    designed += 1
                except RotorwatchError as error:
                    failures.append([Path(dyr).name, f"{model} {record.text(0)}, ID {record.text(2)}", error])
            noted = [sum(words in text for text in notes) for words in ("not its rating", "ZX is", "default region")]
            rows.append([Path(dyr).name, model, len(chosen), len(notes), designed, *noted])
    table(["File", "Model", "Records", "Imported", "Designed", "Base moved", "X″ ≠ ZX", "Outside region"], rows)
    if failures:
        table(["File", "Record", "Reason"], failures)


if __name__ == "__main__":
    main()
