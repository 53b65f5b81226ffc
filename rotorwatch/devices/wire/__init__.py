"""The formats that PMU data arrives in: bytes to values and back, without any I/O."""
