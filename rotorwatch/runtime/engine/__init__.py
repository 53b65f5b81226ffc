"""The jitted kernels, the timestamped buffer and the Estimator, with no I/O and no clock."""
