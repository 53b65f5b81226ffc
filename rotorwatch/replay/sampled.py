"""A general plant's filter over a CSV log with the columns time, y1, y2, … and u1, u2, …"""

import numpy as np

from rotorwatch.errors import InputError, RotorwatchError
from rotorwatch.files import PathLike
from rotorwatch.papers.plant_file import load_plant_design
from rotorwatch.replay.output import write_columns
from rotorwatch.replay.readers.named_columns import named_columns

MAX_ROWS = 2_000_000


def filter_file(design_file: PathLike, log: PathLike, output: PathLike) -> int:
    """Gives the number of rows."""
    design = load_plant_design(design_file)
    ys, us = (
        [f"{letter}{i + 1}" for i in range(size)] for letter, size in zip("yu", design.plant.sizes(), strict=True)
    )
    chunks, rows = [], 0
    for chunk in named_columns(log, ["time", *ys, *us], []):
        chunks.append(np.column_stack([chunk[name] for name in ("time", *ys, *us)]))
        if (rows := rows + len(chunks[-1])) > MAX_ROWS:
            raise InputError(f"{log}: has over {MAX_ROWS} rows; split it")
    if not rows:
        raise InputError(f"{log}: has a header but no rows")
    time, y, u = np.split(np.concatenate(chunks), [1, 1 + len(ys)], axis=1)
    try:
        estimates = design.run(time[:, 0], y, u)
    except RotorwatchError as error:
        raise type(error)(f"{log}: {error}") from None
    write_columns(output, estimates)
    return rows
