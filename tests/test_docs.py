import re
import shlex
import shutil

import pytest

from rotorwatch import load_design
from rotorwatch.runtime.transport.embedded_broker import free_port
from tests.support.demo import require_the_story
from tests.support.recordings import ROOT
from tests.support.servers import wait_until

DOCS = ROOT / "docs"
PAGES = sorted(
    {ROOT / "README.md", ROOT / "examples/alder/README.md", *(page.resolve() for page in DOCS.rglob("*.md"))}
)
WALKTHROUGH = DOCS / "walkthrough.md"
DESIGN = "rotorwatch design examples/steam-unit.toml -o design.json"
NUMBER = r"[-+]?\d[\d.]*(?:e[-+]\d+)?"


def wording(text):
    """Figures vary with the clock and the solver, so they are not compared."""
    return [" ".join(re.sub(NUMBER, "#", line).split()) for line in text.splitlines()]


def missing_lines(shown, printed):
    printed = " ".join(wording(printed))  # lines may be wrapped elsewhere
    return [line for line in wording(shown) if line != "..." and line not in printed]


@pytest.fixture
def follow(cli, capsys, design_file, processes, monkeypatch, tmp_path):
    """Do what a page says, in order. What it leaves running is stopped at the next heading."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    said = []

    def run(line):
        arguments = shlex.split(line, comments=True)[1:]
        if line.endswith("# leave running"):
            process = processes.start(*arguments)
            wait_until(lambda: process.output() or process.poll() is not None)
            assert process.poll() is None, process.output()
            return process.output
        if line == DESIGN:  # the tests share this design
            shutil.copy(design_file("steam-unit"), "design.json")
            return str
        status, output, errors = cli(*arguments)
        assert status == 0, f"{line}\n{output}{errors}"
        said.append(output + errors)
        return lambda: output + errors

    def run_block(commands, shown):
        for line in commands.splitlines():
            if line.startswith("rotorwatch "):
                printed = run(line)
        if line.endswith("# leave running"):
            wait_until(lambda: not missing_lines(shown, printed()))
        assert not missing_lines(shown, printed()), printed()

    def follow_page(text):
        for section in re.split(r"^## ", text, flags=re.MULTILINE):
            blocks = r"(?:as `(\S+)`:\n\n)?^```(\w+)\n(.*?)^```(?:\n\n```text\n(.*?)^```)?"
            for name, language, code, shown in re.findall(blocks, section, re.DOTALL | re.MULTILINE):
                if name:
                    (tmp_path / name).write_text(code)
                elif language == "sh":
                    run_block(code, shown)
                elif language == "python":
                    exec(code, {})
                    assert capsys.readouterr().out
            for process in processes.started:
                process.terminate()
                process.wait()
        return "".join(said)

    return follow_page


@pytest.mark.parametrize("page", ["docs/estimate-from-a-log.md", "docs/papers.md"])
def test_the_offline_examples_work_as_printed(page, follow):
    follow((ROOT / page).read_text())


def test_the_walkthrough_works_as_printed_and_finds_the_true_machine(follow, tmp_path):
    follow(WALKTHROUGH.read_text())
    machine = load_design("alder.json").unit.machine
    assert (machine.H, machine.xd1, machine.xq) == pytest.approx((4.45, 0.33, 1.52), rel=0.03)
    assert all("gen-101-1" in (tmp_path / page).read_text() for page in ("calibration.html", "report.html"))


def test_the_readme_works_as_printed_and_its_demo_tells_the_story(follow, cli, tmp_path):
    readme = (ROOT / "README.md").read_text()
    [shared] = re.findall(r"```sh\n(rotorwatch import .*?)```", readme, re.DOTALL)
    assert set(shared.splitlines()) <= set(WALKTHROUGH.read_text().splitlines())  # and so they have been run
    said = follow(
        readme.replace(shared, "").replace("```sh\n```", "").replace("watch demo\n", "watch demo --speed 5\n")
    )
    require_the_story(said, tmp_path)
    assert cli(*re.search(r"rotorwatch (replay .*)", said)[1].split())[0] == 0


def with_ports(page, ports):
    return re.sub(r"\b\d{4}\b", lambda number: str(ports.get(number[0], number[0])), (DOCS / page).read_text())


def test_the_gateway_page_works_as_printed(follow, mosquitto):
    follow(with_ports("run-beside-a-gateway.md", {"1883": mosquitto.port, "4712": free_port()}))


def test_the_rig_page_works_as_printed(follow):
    follow(with_ports("test-on-a-rig.md", {"4712": free_port(), "4714": free_port()}))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_files_that_contributors_are_sent_to_exist():
    files = [path.as_posix() for folder in ("rotorwatch", "tests") for path in (ROOT / folder).rglob("*.py")]
    named = re.findall(r"`([\w/]+\.py)`", (DOCS / "contributing.md").read_text())
    assert named
    assert [name for name in named if not any(file.endswith(f"/{name}") for file in files)] == []
