"""Machine models, the unit file and the simulator."""
