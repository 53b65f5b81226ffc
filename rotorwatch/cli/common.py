"""Options and output shared by the commands."""

import asyncio
import signal
import sys
from collections.abc import Callable, Coroutine, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer

from rotorwatch.cli.progress import end_progress
from rotorwatch.devices.link import LossyLink
from rotorwatch.errors import InputError
from rotorwatch.runtime.findings.counts import tally as tally

T = TypeVar("T")

Wait = Annotated[
    float | None,
    typer.Option(metavar="S", help="How long a frame is waited for. The default is the link's max_delay_s."),
]
Smooth = Annotated[bool, typer.Option("--smooth", help="Use later frames too: closer, but uncertified.")]
Loss = Annotated[float, typer.Option(metavar="P", help="Lose each packet with this probability.")]
Delay = Annotated[str, typer.Option(metavar="MIN:MAX", help="Delay each packet by a time in this range, in seconds.")]
Seed = Annotated[int, typer.Option(metavar="N", min=0, help="Seed of the random numbers.")]
BrokerUrl = Annotated[str, typer.Option("--broker", metavar="mqtt://HOST:PORT", help="The MQTT broker.")]


def number_pair(text: str, option: str, form: str) -> tuple[float, float]:
    try:
        first, second = map(float, text.split(":"))
    except ValueError:
        raise InputError(f"{option} is {text!r}; give two numbers as {form}") from None
    return first, second


def make_link(loss: float, delay: str, seed: int) -> LossyLink:
    return LossyLink(loss, number_pair(delay, "--delay", "MIN:MAX"), seed)


def require_distinct(inputs: list[Path | None], outputs: list[Path | None]) -> None:
    """Refuse, before any work, an output that cannot be written or would replace another file of the command."""
    taken = {path.resolve() for path in inputs if path}
    for path in filter(None, outputs):
        if path.resolve() in taken:
            raise InputError(f"{path}: is named twice, and would be overwritten; choose another output")
        if not path.resolve().parent.is_dir():
            raise InputError(f"{path}: its folder does not exist; create it first")
        taken.add(path.resolve())


def note(message: str) -> None:
    sys.stdout.flush()  # keeps the order where both go to one file
    print(message, file=sys.stderr)


@contextmanager
def on_interrupt(stop: Callable[[], object]) -> Iterator[None]:
    """Within the block, Ctrl-C and SIGTERM call `stop` from the running loop. Any progress of the start ends here."""
    end_progress()
    loop = asyncio.get_running_loop()
    with ExitStack() as stack:
        for number in (signal.SIGINT, signal.SIGTERM):
            stack.callback(signal.signal, number, signal.signal(number, lambda *_: loop.call_soon_threadsafe(stop)))
        yield


def run_async(main: Coroutine[Any, Any, T]) -> T:
    # The default loop on Windows lacks add_reader, which aiomqtt needs.
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        return runner.run(main)
