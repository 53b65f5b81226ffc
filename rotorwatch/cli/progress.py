"""One line on a terminal that shows what a command is doing, and for how long. A pipe gets nothing."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

Show = Callable[[str, float | None], None]

_shown: list[tuple[Show, ExitStack]] = []  # a terminal has room for one


@contextmanager
def showing_progress(step: str) -> Iterator[None]:
    """Also a decorator. What is printed meanwhile goes above the line, which is erased at the end."""
    with ExitStack() as stack:
        if sys.stderr and sys.stderr.isatty() and not _shown:
            _shown.append((_line(stack), stack))
            stack.callback(_shown.clear)
        progress(step)
        yield


def progress(step: str, done: float | None = None) -> None:
    """`done` is the share of this step, where that is known."""
    for show, _ in _shown:
        show(step, done)


def replay_progress(read: float) -> None:
    """`read` is the share of the log that has been read."""
    if read < 1:
        progress("Replaying", read)
    else:
        progress("Finishing, and writing the results")


def end_progress() -> None:
    """Erase the line before its block ends, for a command that goes on to serve or to draw."""
    if _shown:
        _shown[0][1].close()


def _line(stack: ExitStack) -> Show:
    from rich import progress as bars
    from rich.console import Console
    from rich.table import Column

    from rotorwatch.runtime.service.logs import printable

    console, present = Console(stderr=True, soft_wrap=True), ""
    line = bars.Progress(
        bars.SpinnerColumn("line"),
        bars.TextColumn("{task.description}", markup=False, table_column=Column(no_wrap=True, max_width=50)),
        bars.BarColumn(bar_width=14),
        bars.TaskProgressColumn(),
        bars.TimeElapsedColumn(),
        console=console,
        transient=True,
        refresh_per_second=4,
        redirect_stdout=sys.stdout.isatty(),  # or a pipe's output would come to the terminal
    )
    line.add_task("", total=None)
    [task] = line.tasks
    if console.is_interactive:
        stack.enter_context(line)
        console.show_cursor()  # a command that is killed could not bring it back

    def show(step: str, done: float | None) -> None:
        nonlocal present
        is_new, present = step != present, step
        # `update` cannot take a total away. This one is never reached, or the clock would stop.
        task.total = None if done is None else 1.001
        line.update(task.id, description=printable(step), completed=min(done or 0, 1), refresh=is_new)
        if is_new and not console.is_interactive:  # a terminal that cannot redraw a line
            print(f"{printable(step)}...", file=sys.stderr)

    return show
