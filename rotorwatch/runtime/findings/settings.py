"""The `[findings]` table of a site file."""

from rotorwatch.devices.quantities import Settings


class FindingSettings(Settings, frozen=True, kw_only=True):
    enabled: bool = True
