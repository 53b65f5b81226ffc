import functools
import shutil

import pytest
from hypothesis import settings

import rotorwatch
from rotorwatch.cli.main import main
from tests.support.browser import browser, shared_chromium, tab  # noqa: F401
from tests.support.deployed import Deployed, make_keys
from tests.support.recordings import FIELD, NAMES, ROOT, SIMULATED, read_frames
from tests.support.servers import Mosquitto, Processes

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=100)
settings.load_profile("seeded")

UNITS = {name: SIMULATED / name / "unit.toml" for name in NAMES}
UNITS |= {name: FIELD / name / "unit.toml" for name in ("isone-gen-a", "isone-gen-b")}
UNITS |= {name: ROOT / f"examples/{name}.toml" for name in ("thesis-generator", "steam-unit")}
UNITS["slow-link"] = ROOT / "tests/data/slow-link.toml"
KUNDUR = SIMULATED / "kundur-g3"

needs_field_data = pytest.mark.skipif(not FIELD.exists(), reason="the field recordings are not here")


@pytest.fixture(scope="session")
def design_file(tmp_path_factory, worker_id):
    """name -> path. Designs take seconds, so the workers of one run share them."""
    base = tmp_path_factory.getbasetemp()
    folder = base if worker_id == "master" else base.parent

    def make(name):
        path = folder / f"{name}.json"
        if not path.exists():
            rotorwatch.save_design(rotorwatch.design_filter(rotorwatch.load_unit(UNITS[name])), path)
        return path

    return make


@pytest.fixture(scope="session")
def designs(design_file):
    return functools.cache(lambda name: rotorwatch.load_design(design_file(name)))


@pytest.fixture(scope="session")
def design(designs):
    return designs("kundur-g3")


@pytest.fixture
def frames():
    return read_frames(KUNDUR / "pmu.csv")


@pytest.fixture
def cli(capsys):
    """Run a command in this process; gives (exit status, stdout, stderr)."""

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def mosquitto(tmp_path):
    broker = Mosquitto(tmp_path)
    broker.start()
    yield broker
    broker.kill()


@pytest.fixture(scope="session")
def keys(tmp_path_factory):
    if not (shutil.which("openssl") and shutil.which("mosquitto_passwd")):
        pytest.skip("openssl or mosquitto_passwd is not installed")
    return make_keys(tmp_path_factory.mktemp("keys"))


@pytest.fixture
def deployed(keys, tmp_path, request):
    """mosquitto on the configuration that we ship, with client certificates unless the test's parameter is False."""
    broker = Deployed(tmp_path, keys, getattr(request, "param", True))
    broker.start()
    yield broker
    broker.kill()


@pytest.fixture
def processes(tmp_path):
    started = Processes(tmp_path)
    yield started
    started.close()
