"""A replay into files: the estimates, a plot and the report."""

from collections.abc import Callable
from contextlib import ExitStack

from rotorwatch.errors import RotorwatchError
from rotorwatch.files import PathLike
from rotorwatch.replay.job import Job, Outcome, play
from rotorwatch.replay.output import estimate_file
from rotorwatch.replay.scoring import SETTLING_S, Score, load_truth
from rotorwatch.replay.typical_band import band_scope
from rotorwatch.views.plot import Plot


def replay_to_files(
    job: Job,
    output: PathLike | None,
    report: PathLike | None = None,
    plot: PathLike | None = None,
    truth: PathLike | None = None,
    progress: Callable[[float], None] | None = None,
) -> Outcome:
    unit, states = job.design.unit, load_truth(truth) if truth else None
    score = Score(states, unit.pmu.rate) if states else None
    title = f"{unit.name}, smoothed" if job.smooth else unit.name
    picture, page = Plot(plot, title, states, band_scope(unit)) if plot else None, None
    if report:
        from rotorwatch.views.report.page import Report  # scipy.signal is slow to import

        page = Report(job, states)
    with ExitStack() as stack:
        write = stack.enter_context(estimate_file(output)) if output else None
        sinks = [sink for sink in (write, score, picture, page) if sink]
        outcome = play(job, sinks, progress, page.expect if page else None)
    if score and score.rmse:
        errors = ", ".join(f"{name} {rmse:.3g}" for name, rmse in score.rmse.items())
        outcome.summary.append(f"RMSE from {SETTLING_S:g} s on: {errors}")
    if picture:
        picture.save()
    if page and report:
        page.save(report, outcome)
    if score and not score.rmse:
        raise RotorwatchError(f"{truth}: shares no time with the estimates after its first {SETTLING_S:g} s")
    return outcome
