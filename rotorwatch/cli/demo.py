"""`rotorwatch demo`."""

from itertools import count
from pathlib import Path
from typing import Annotated

import typer

from rotorwatch.cli.common import require_distinct
from rotorwatch.errors import InputError
from rotorwatch.files import atomic_write

FOLDER, PICTURE = "rotorwatch-demo", Path("rotorwatch-demo.png")


def demo(
    plot: Annotated[
        Path | None, typer.Option(metavar="PICTURE", help=f"Where to save the plot; {PICTURE} by default.")
    ] = None,
    speed: Annotated[float, typer.Option(metavar="X", min=0.1, max=10, help="Times real time, for the stream.")] = 1.0,
) -> None:
    """Go from a data sheet to a calibration, a live lossy stream with an incident in it, and the report."""
    from rotorwatch.views.plot import picture_format

    require_distinct([], [plot])
    kind = picture_format(plot or PICTURE)
    if not speed > 0:
        raise InputError("--speed must be a number from 0.1 to 10")
    folder = _new_folder()

    from rotorwatch.cli.demo_story import tell

    picture = folder / f"estimates.{kind}"
    next_steps = tell(folder, picture, speed)
    if plot or _is_free(PICTURE):
        with atomic_write(plot or PICTURE) as file:
            file.write(picture.read_bytes())
        print(f"The plot is also in {plot or PICTURE}.")
    else:
        print(f"{PICTURE} was left as it is; the plot is in {picture}.")
    print(next_steps)


def _new_folder() -> Path:
    for number in count(1):
        folder = Path(FOLDER if number == 1 else f"{FOLDER}-{number}")
        try:
            folder.mkdir()
        except FileExistsError:
            continue
        except OSError as error:
            raise InputError(f"{folder}: cannot make the folder: {error.strerror}; run the demo elsewhere") from None
        break
    return folder


def _is_free(path: Path) -> bool:
    """Whether nothing is lost by writing it: an earlier demo's plot has a copy in that demo's folder."""
    if not path.is_file():
        return not (path.exists() or path.is_symlink())
    return any(copy.read_bytes() == path.read_bytes() for copy in Path().glob(f"{FOLDER}*/estimates.png"))
