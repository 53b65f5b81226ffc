"""The `[findings]` table of a site file."""

from typing import Annotated

import msgspec

from rotorwatch.devices.quantities import Positive, Settings


class FindingSettings(Settings, frozen=True, kw_only=True):
    enabled: bool = True
    together: tuple[tuple[str, ...], ...] | None = None  # by default, all the units of one nominal frequency
    separation_deg: float = 180.0
    disturbance_step_pu: Positive = 0.05
    field_loss_share: Annotated[float, msgspec.Meta(gt=0, lt=1)] = 0.5
    field_loss_delay_s: Positive = 1.0
    slip_reach_pu: Positive = 1.0
    oscillation_least_pu: Positive = 0.002
