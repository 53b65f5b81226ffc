import contextlib
import os
import re
import sys
import threading

import pytest

from rotorwatch.cli.main import COMMANDS, main
from rotorwatch.cli.progress import end_progress, progress, showing_progress
from tests.conftest import KUNDUR, UNITS
from tests.support.recordings import ROOT

pty = pytest.importorskip("pty")

ERASE = "\x1b[2K"


@pytest.fixture
def on_terminal(monkeypatch):
    """Call something with these streams on a pseudo-terminal; gives all that was sent to it."""
    for name in ("TTY_COMPATIBLE", "TTY_INTERACTIVE", "FORCE_COLOR"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "80")

    def run(work, streams=("stdout", "stderr")):
        (screen, device), sent = pty.openpty(), bytearray()

        def read():
            with contextlib.suppress(OSError):  # which is how Linux says that the other end is closed
                while data := os.read(screen, 65536):
                    sent.extend(data)

        (reader := threading.Thread(target=read)).start()
        with monkeypatch.context() as patch, contextlib.ExitStack() as stack:
            stack.callback(os.close, device)
            for name in streams:
                patch.setattr(sys, name, stack.enter_context(os.fdopen(os.dup(device), "w", 1, "utf-8")))
            work()
        reader.join()
        os.close(screen)
        return sent.decode()

    return run


def left_on_screen(sent):
    lines, row = [""], 0
    for piece in re.split(r"(\x1b\[[\d;?]*[a-zA-Z]|\n)", sent.replace("\r", "")):
        row += (piece == "\n") - (piece == "\x1b[1A")
        lines += [""] * (row + 1 - len(lines))
        if piece == ERASE:
            lines[row] = ""
        elif not piece.startswith(("\x1b", "\n")):
            lines[row] += piece
    return "\n".join(lines).rstrip().splitlines()


def command(*arguments):
    return lambda: main([str(argument) for argument in arguments])


def test_only_the_commands_that_need_none_lack_progress():
    assert [name for name, (_, step) in COMMANDS.items() if not step] == ["watch", "proxy"]


def test_replay_leaves_its_warnings_and_then_its_events_on_a_terminal(on_terminal, cli, design_file, tmp_path):
    arguments = ("replay", design_file("steam-unit"), KUNDUR / "pmu.csv", "-o", tmp_path / "out.csv")  # another's log
    _, out, err = cli(*arguments)
    sent = on_terminal(command(*arguments))
    summary, heading, events = re.split(r"(?m)^(\d+ events?:\n)", out)
    assert err.startswith("warning: ") and "Replaying" in sent and "Replaying" not in out + err
    assert left_on_screen(sent) == (summary + err + heading + events).splitlines()


def test_a_quiet_log_ends_with_no_events(on_terminal, capsys, cli, design_file, tmp_path):
    sent = on_terminal(
        command("make-log", UNITS["steam-unit"], "-o", tmp_path / "log.csv", "--duration", 1), ["stderr"]
    )
    assert "Simulating" in sent and not left_on_screen(sent)
    assert capsys.readouterr().out.startswith("61 frames written")
    out = cli("replay", design_file("steam-unit"), tmp_path / "log.csv", "-o", tmp_path / "out.csv")[1]
    assert out.splitlines()[-1].startswith("No events")


@pytest.mark.parametrize(
    ("arguments", "step"),
    [
        (("design", ROOT / "examples/papers/thesis-example-6.toml", "-o", "d.json"), "Designing the filter"),
        (("inspect", KUNDUR / "pmu.csv"), "Reading the log"),
        (("import", ROOT / "examples/alder/plant.dyr", ROOT / "examples/alder/plant.raw", "-o", "u"), "Importing"),
        (("check", "missing.toml"), "Checking the site"),
    ],
)
def test_progress_leaves_only_what_a_pipe_gets(on_terminal, cli, monkeypatch, tmp_path, arguments, step):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("FORCE_COLOR", "1")  # as CI services do, for logs that are no terminal
    cli(*arguments)
    _, out, err = cli(*arguments)
    sent = on_terminal(command(*arguments))
    assert step in sent and step not in out + err and "\x1b" not in out + err
    assert left_on_screen(sent) == (out + err).splitlines()


def test_the_line_shows_a_share_keeps_names_as_text_and_can_end_early(on_terminal):
    @showing_progress("Starting")
    def work():
        progress("Reading [bold]\x07.csv", 0.5)
        print("[red]", "long " * 30)
        end_progress()
        progress("Serving")

    sent = on_terminal(work)
    assert r"Reading [bold]\x07.csv" in sent and "50%" in sent and "Serving" not in sent
    assert left_on_screen(sent) == [("[red] " + "long " * 30).rstrip()]


def test_a_terminal_that_cannot_redraw_gets_each_step_once(on_terminal, monkeypatch):
    monkeypatch.setenv("TERM", "dumb")
    work = showing_progress("Starting")(lambda: [progress("Reading", done) for done in (0.1, 0.2)])
    assert on_terminal(work).split() == ["Starting...", "Reading..."]
