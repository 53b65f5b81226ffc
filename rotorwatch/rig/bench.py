"""A scenario's `[simulation]` table, at the path that users' programs import it from."""

from rotorwatch.devices.machines.bench import Bench, Event, Exciter, Governor, Kick, Network, load_bench

__all__ = ["Bench", "Event", "Exciter", "Governor", "Kick", "Network", "load_bench"]
