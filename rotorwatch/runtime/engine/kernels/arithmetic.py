"""Small sums that numba's own versions are slow to compile and to run."""

from rotorwatch.runtime.engine.jit import kernel


@kernel
def times(a: complex, b: complex) -> complex:
    return complex(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real)


@kernel
def square(z: complex) -> float:
    """|z|²."""
    return z.real * z.real + z.imag * z.imag
