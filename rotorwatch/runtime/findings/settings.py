"""The `[findings]` table of a site file."""

from rotorwatch.devices.quantities import Settings


class FindingSettings(Settings, frozen=True, kw_only=True):
    enabled: bool = True
    together: tuple[tuple[str, ...], ...] | None = None  # by default, all the units of one nominal frequency
    separation_deg: float = 180.0
