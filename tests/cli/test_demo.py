"""The story itself is run with the README, in test_docs.py."""

import os
import shutil
import subprocess
import sys
import sysconfig
import tomllib
from pathlib import Path

import pytest

from rotorwatch.cli import demo_story
from tests.support.demo import require_the_story
from tests.support.recordings import ROOT


@pytest.fixture
def demo(cli, monkeypatch, tmp_path):
    """The command without its story: the picture holds the name of its folder."""
    monkeypatch.setattr(demo_story, "tell", lambda folder, picture, speed: picture.write_text(folder.name))
    monkeypatch.chdir(tmp_path)
    return lambda *options: cli("demo", *options)


def test_a_second_demo_gets_its_own_folder_and_renews_the_plot(demo):
    assert demo()[0] == demo()[0] == 0
    assert Path("rotorwatch-demo/estimates.png").read_text() == "rotorwatch-demo"
    assert Path("rotorwatch-demo.png").read_text() == "rotorwatch-demo-2"


def test_the_demo_overwrites_only_the_picture_that_it_is_told_to(demo):
    mine = [Path("rotorwatch-demo"), Path("rotorwatch-demo.png"), Path("mine.svg")]
    for path in mine:
        path.write_text("mine")
    assert "was left as it is" in demo()[1]
    assert demo("--plot", "mine.svg")[0] == 0
    assert [path.read_text() for path in mine] == ["mine", "mine", "rotorwatch-demo-3"]


@pytest.mark.parametrize("options", [("--plot", "a.doc"), ("--plot", "no/a.png"), ("--speed", 0), ("--speed", "nan")])
def test_a_bad_option_is_refused_before_any_work(demo, tmp_path, options):
    assert demo(*options)[0] == 2 and not list(tmp_path.iterdir())


def test_every_data_file_of_the_package_is_in_package_data():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["package-data"]
    shipped = {
        path
        for package, patterns in listed.items()
        for pattern in patterns
        for path in ROOT.joinpath(*package.split(".")).glob(pattern)
    }
    files = [
        path for path in (ROOT / "rotorwatch").rglob("[!.]*") if path.is_file() and "__pycache__" not in path.parts
    ]
    data = {path for path in files if path.suffix != ".py"}
    assert data and data - shipped == set()


@pytest.mark.slow
@pytest.mark.skipif(not (ROOT / ".git").exists() or not shutil.which("git"), reason="needs git and a clone")
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_demo_runs_from_an_installed_package(source, tmp_path):
    """It is the last commit that is installed. Only the dependencies are borrowed from this environment."""
    elsewhere, venv = tmp_path / "elsewhere", tmp_path / "venv"
    elsewhere.mkdir()
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}

    def run(*command):
        done = subprocess.run(command, cwd=elsewhere, env=environment, capture_output=True, text=True, timeout=600)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout.strip()

    run("git", "clone", ROOT, tmp_path / "clone")
    run(sys.executable, "-m", "venv", venv)
    package = f"git+{(tmp_path / 'clone').as_uri()}"
    if source == "wheel":
        run(venv / "bin/pip", "wheel", "--no-deps", "-w", tmp_path, tmp_path / "clone")
        [package] = tmp_path.glob("*.whl")
    run(venv / "bin/pip", "install", "--no-deps", package)
    shutil.rmtree(tmp_path / "clone")
    [packages] = venv.glob("lib/python*/site-packages")
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    assert run(venv / "bin/python", "-c", "import rotorwatch; print(rotorwatch.__file__)").startswith(str(packages))
    require_the_story(run(venv / "bin/rotorwatch", "demo"), elsewhere)
    if source == "wheel":
        require_the_story(run(venv / "bin/rotorwatch", "demo", "--speed", "5"), elsewhere, "rotorwatch-demo-2")
