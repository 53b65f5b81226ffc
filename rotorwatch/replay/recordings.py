"""Finding what `run --record` wrote."""

from itertools import islice
from pathlib import Path

import msgspec

from rotorwatch.errors import InputError
from rotorwatch.files import read_text
from rotorwatch.runtime.service.recorder import SETTINGS_FILE, Recording

_NUMBERED = "[0-9]" * 6 + "*.csv"


def find_recording(path: Path) -> tuple[Recording | None, list[Path]]:
    """The files that make up the log at `path`, and how they were recorded, if they are a recording."""
    if path.is_dir():
        found = [file for depth in ("", "*/", "*/*/") for file in islice(path.glob(depth + SETTINGS_FILE), 4)]
        if len(found) != 1:
            choices = ", ".join(sorted(str(file.parent) for file in found))
            raise InputError(
                f"{path}: "
                + (f"name one recording, such as {choices}" if found else "is a folder, and holds no recording")
            )
        settings = found[0]
        # A process killed as it opened a file leaves that one empty.
        files = sorted(file for file in settings.parent.glob(_NUMBERED) if file.stat().st_size)
    else:
        settings, files = path.with_name(SETTINGS_FILE), [path]
        if not (path.match(_NUMBERED) and settings.exists()):
            return None, files
    try:
        recording = msgspec.json.decode(read_text(settings), type=Recording)
    except (msgspec.DecodeError, RecursionError) as error:
        raise InputError(f"{settings}: damaged, or from a later release: {error}") from None
    if len(files) > 1 and len(files) != int(files[-1].name[:6]) - int(files[0].name[:6]) + 1:
        raise InputError(f"{settings.parent}: a file is missing between {files[0].name} and {files[-1].name}")
    return recording, files
