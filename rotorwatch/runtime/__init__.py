"""Per sample: the kernels, the timestamped buffer, the engine and the service."""
