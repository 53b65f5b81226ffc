import pytest

from rotorwatch import InputError, load_unit
from rotorwatch.devices.importers.dyr_record import dyr_record
from tests.conftest import UNITS
from tests.devices.importers.test_import import DYR, run  # noqa: F401
from tests.support.planning_machines import planning_unit

RECORDS = {
    "GENROU": DYR,
    "GENROE": DYR.replace("GENROU", "GENROE"),
    "GENSAL": "1 'GENSAL' 1 7.12345 0.03 0.05 3.5 1 1.1 0.7 0.32 0.24 0.14 0.1 0.4 /",
    "GENSAE": "1 'GENSAE' 1 7 0.03 0.05 3.5 0.00001 1.1 0.7 0.32 0.24 0.14 0.1 0.4 /",
    "GENCLS": "1 'GENCLS' 1 3.5 2 /",
    "GENTPJ1": "1 'GENTPJ1' 1 7 0.03 0 0.05 3.5 1 1.1 0.7 0.32 0.7 0.24 0.27 0.14 0.1 0.4 0.06 /",
    "GENQEC": "1 'GENQEC' 1 2 7 0.03 0.6 0.05 3.5 1 1.9 1.8 0.32 0.5 0.24 0.27 0.14 0.1 0.4 0.2 /",
}


@pytest.mark.parametrize("model", RECORDS)
def test_the_importer_reads_the_same_unit_back(run, model):  # noqa: F811
    (unit,) = run(dyr=RECORDS[model])[2].values()
    record = dyr_record(unit, 1, "1")
    assert record.startswith(f"1 '{model}' 1\n") and "MBASE 250, ZR 0.002, ZX 0.24" in record
    assert run(dyr=record)[2] == {unit.name: unit}


def test_gentpf_is_written_as_gentpj_and_a_curve_that_the_record_lacks_is_named():
    record = dyr_record(planning_unit("gentpf"))
    assert record == dyr_record(planning_unit("gentpj", Kis=0)) and "curve" not in record
    assert "curve is quadratic and this record's is scaled" in dyr_record(planning_unit("genrou", curve="quadratic"))
    assert dyr_record(planning_unit("genqec")).split()[3] == "1"


def test_what_pss_e_cannot_hold_is_refused():
    unit = load_unit(UNITS["steam-unit"])
    assert dyr_record(unit, 4021, "g2").startswith("4021 'GENROU' G2\n")
    for bus, machine_id, cause in ((0, "1", "bus number"), (10**6, "1", "bus number"), (1, "1/", "ID"), (1, "", "ID")):
        with pytest.raises(InputError, match=cause):
            dyr_record(unit, bus, machine_id)
    with pytest.raises(InputError, match="no infinite-bus machine"):
        dyr_record(load_unit(UNITS["thesis-generator"]))
