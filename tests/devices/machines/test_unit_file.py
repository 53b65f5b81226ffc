import pytest

from rotorwatch import InputError, load_unit
from tests.conftest import UNITS

TEXT = UNITS["steam-unit"].read_text()


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("xd1 = 0.3 ", "xd1 = 1.9 ", "xd = 1.8 must be greater than xd1"),
        ("xd2 = 0.25", "xd2 = 0.35", "xd1 = 0.3 must be at least xd2"),
        ("xl = 0.2", "xl = 0.26", "at least xl"),
        ("xq1 = 0.55", "xq1 = 1.75", "xq1"),
        ("Td20 = 0.03", "Td20 = 9", "Td20"),
        ("S12 = 0.27", "S12 = 0.01", "S12"),
        ("H = 6.5", "H = -1", "machine.H"),
        ("H = 6.5", "H = nan", "machine.H"),
        ("H = 6.5", "H = inf", "machine.H"),
        ("H = 6.5", 'H = "6.5"', "machine.H"),
        ("H = 6.5", "H = 6,5", "H = 6,5"),
        ("H = 6.5", "", "`H`"),
        ("xd = 1.8", "xd = 180", "per cent"),
        ("rated_kv = 20 ", "rated_kv = 20000 ", "kV"),
        ("Td10", "Tdo1", "Tdo1"),
        ('"genrou"', '"genxyz"', "genxyz"),
        ("rate = 60", "rate = 0", "pmu.rate"),
        ("probability = 0.8", "probability = 80", "link.arrival_probability"),
        ("[link]", "[region]\nid = [1, 0]\n[link]", "low below high"),
        ("[link]", "[inputs]\ntm = 1\nefd = 1\n[link]", "infinite-bus"),
        ("[link]", "x = " + "[" * 5000, "nested"),
    ],
    ids=lambda value: value[:30],
)
def test_a_bad_unit_file_is_refused_by_name(tmp_path, old, new, named):
    path = tmp_path / "unit.toml"
    path.write_text(TEXT.replace(old, new))
    with pytest.raises(InputError, match=r"unit\.toml") as error:
        load_unit(path)
    assert named in str(error.value)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_the_encoding_and_line_ends_make_no_difference(tmp_path, encoding):
    path = tmp_path / "unit.toml"
    path.write_bytes(("# révisé\n" + TEXT).replace("\n", "\r\n").encode(encoding))
    assert load_unit(path) == load_unit(UNITS["steam-unit"])


def test_a_name_in_a_code_page_is_not_guessed(tmp_path):
    path = tmp_path / "unit.toml"
    path.write_bytes(TEXT.replace("steam-unit", "Itaipú").encode("cp1252"))
    with pytest.raises(InputError, match="UTF-8"):
        load_unit(path)
