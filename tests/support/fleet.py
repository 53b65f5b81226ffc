"""A fleet's site file, and what its concentrator sends."""

from pathlib import Path

import msgspec
import numpy as np

from rotorwatch import Frame
from rotorwatch.devices.frames import I_ANG, TIME, V_ANG
from rotorwatch.devices.link import LossyLink
from rotorwatch.devices.quantities import Array
from tests.support.deployed import Deployed
from tests.support.servers import Mosquitto


def write_site(folder: Path, broker: Mosquitto, units: int, service: str) -> Path:
    login = broker.settings("rotorwatch") if isinstance(broker, Deployed) else {"url": broker.url}
    keys = ", ".join(f'{key} = "{value}"' for key, value in login.items())
    tables = "".join(f'[[unit]]\ndesign = "design.json"\nname = "g{index}"\n' for index in range(units))
    (folder / "site.toml").write_text(f"broker = {{{keys}}}\nservice = {{{service}}}\n{tables}")
    return folder / "site.toml"


def fleet_messages(
    recording: Array, units: int, start: float, delay: float, rate: float = 60
) -> tuple[list[tuple[float, bytes]], int]:
    """What a concentrator sends at each instant: the frames that reached it since the last. Also gives their number."""
    frames = np.column_stack([np.repeat(recording, units, axis=0), np.tile(np.arange(units), len(recording))])
    frames[:, TIME] = start + np.repeat(np.arange(len(recording)), units) / rate
    frames[:, [V_ANG, I_ANG]] = (frames[:, [V_ANG, I_ANG]] + 37 * frames[:, -1:]).round(4) % 360
    frames, arrival = LossyLink(0.2, (0, delay)).carry(frames, frames[:, TIME] - start)
    instants = np.ceil(arrival * rate).astype(int)
    order, names, messages = np.argsort(instants, kind="stable"), np.array([f"g{i}" for i in range(units)]), []
    for rows in np.split(order, np.flatnonzero(np.diff(instants[order])) + 1):
        columns = dict(zip(Frame._fields[:6], frames[rows, :6].T.tolist(), strict=True))
        columns["unit"] = names[frames[rows, -1].astype(int)].tolist()
        messages.append((start + instants[rows[0]] / rate, msgspec.json.encode(columns)))
    return messages, len(frames)
