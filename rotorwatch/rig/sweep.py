"""A scenario over a grid of loss and delay: where its limits hold, beside what the certificate covers."""

from collections.abc import AsyncIterator
from itertools import product
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from rotorwatch.rig.faults import Faults
from rotorwatch.rig.limits import judge
from rotorwatch.rig.trial import Rig

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Cell(NamedTuple):
    loss: float
    max_delay_s: float
    covered: bool
    failed: list[str]

    def __str__(self) -> str:
        link = f"loss {self.loss:g}, delay up to {self.max_delay_s:g} s{' (certified link)' * self.covered}"
        return f"{link}: {'fails ' + ', '.join(self.failed) if self.failed else 'holds'}"


def _covered(rig: Rig, loss: float, delay: float) -> bool:
    """A packet that comes after a shorter wait leaves a prediction, which no certificate covers."""
    link = rig.design and rig.design.unit.link
    return bool(link and loss <= 1 - link.arrival_probability + 1e-9 and delay <= min(link.max_delay_s, rig.wait))


async def sweep(rig: Rig) -> AsyncIterator[Cell]:
    """Each cell's link is of the certificate's kind, with independent loss and bounded delay and no other fault."""
    scenario = rig.scenario
    for delay, loss in product(sorted(set(scenario.sweep.max_delay_s)), sorted(set(scenario.sweep.loss))):
        checks = judge(scenario.limits, await rig.run(Faults(seed=scenario.link.seed, loss=loss, jitter_s=delay)))
        yield Cell(loss, delay, _covered(rig, loss, delay), [check.name for check in checks if not check.passed])


def draw_sweep(cells: list[Cell], title: str) -> "Figure":
    from matplotlib.figure import Figure
    from matplotlib.patches import Rectangle

    losses, delays = sorted({cell.loss for cell in cells}), sorted({cell.max_delay_s for cell in cells})
    figure = Figure(figsize=(max(7, 1 + 1.6 * len(losses)), 1.6 + 0.9 * len(delays)), layout="constrained")
    axes = figure.subplots()
    for cell in cells:
        x, y, failed = losses.index(cell.loss), delays.index(cell.max_delay_s), cell.failed
        axes.add_patch(Rectangle((x - 0.5, y - 0.5), 1, 1, fc="#f6cdb8" if failed else "#cfe8d5", ec="white", lw=2))
        lines = ["FAILS", *failed[:2], *[f"and {len(failed) - 2} more"] * (len(failed) > 2)] if failed else ["holds"]
        axes.text(x, y, "\n".join(lines), ha="center", va="center", fontsize=8)
    if covered := [(cell.loss, cell.max_delay_s) for cell in cells if cell.covered]:
        loss, delay = np.max(covered, axis=0)
        size = losses.index(loss) + 0.96, delays.index(delay) + 0.94
        label = "links that the certificate covers; it does not promise these limits"
        axes.add_patch(Rectangle((-0.48, -0.47), *size, fill=False, ec="#14427a", lw=2.5, label=label))
        figure.legend(loc="outside lower center", frameon=False)
    axes.set(xlim=(-0.5, len(losses) - 0.5), ylim=(-0.5, len(delays) - 0.5))
    axes.set(xlabel="probability of loss", ylabel="delay, uniform from 0 up to (s)")
    axes.set_xticks(range(len(losses)), [f"{loss:g}" for loss in losses])
    axes.set_yticks(range(len(delays)), [f"{delay:g}" for delay in delays])
    axes.set_title(title + ("" if covered else " (no certificate covers these links)"), parse_math=False)
    return figure
