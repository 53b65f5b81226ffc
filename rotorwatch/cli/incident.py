"""`rotorwatch incident`."""

from pathlib import Path
from typing import Annotated

import typer

from rotorwatch.cli.common import note, require_distinct
from rotorwatch.cli.progress import progress, replay_progress
from rotorwatch.errors import InputError


def incident(
    files: Annotated[list[Path], typer.Argument(metavar="DESIGN.json LOG [DESIGN.json LOG]...")],
    events: Annotated[Path | None, typer.Option(metavar="FILE.jsonl", help="Write the events, one a line.")] = None,
    report: Annotated[Path | None, typer.Option(metavar="PAGE.html", help="Write a report with plots.")] = None,
) -> None:
    """Put several units' logs on one clock, and tell what happened."""
    from rotorwatch.design.file import load_design
    from rotorwatch.replay.event_file import write_events
    from rotorwatch.replay.event_words import timeline_lines
    from rotorwatch.replay.incident import reconstruct
    from rotorwatch.replay.job import Job
    from rotorwatch.time_words import moment

    if len(files) % 2:
        raise InputError(f"{len(files)} file(s) do not make pairs; give each unit's design and then its log")
    if report and report.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{report}: the report's name must end in .html")
    require_distinct([*files], [events, report])
    jobs: list[Job] = []
    for design, log in zip(files[::2], files[1::2], strict=True):
        progress("Loading the designs", 2 * len(jobs) / len(files))
        jobs.append(Job(load_design(design), log))
    progress("Replaying")
    page = None
    if report:
        from rotorwatch.views.incident_report import IncidentReport

        page = IncidentReport([job.design.unit for job in jobs])
    found = reconstruct(jobs, page, replay_progress)
    if events:
        write_events(events, found.events)
    if page and report:
        page.save(report, found)
    for _, outcome, first, last, _ in found.accounts:
        print(f"{outcome.unit}: {moment(first)} to {moment(last)}; {outcome.summary[0]}")
        for text in outcome.notes:
            print(f"  {text}")
        for text in outcome.warnings:
            note(f"warning: {outcome.unit}: {text}")
    for text in found.caveats:
        note(f"warning: {text}")
    print(*timeline_lines(found.events), sep="\n")
