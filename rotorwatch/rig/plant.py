"""The simulated generator, at the path that users' programs import it from."""

from rotorwatch.devices.machines.plant import SET_POINT_LIMITS, TRUTH_KEYS, Plant

__all__ = ["SET_POINT_LIMITS", "TRUTH_KEYS", "Plant"]
