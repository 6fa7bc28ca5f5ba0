"""Support for compiled kernels: the only package that knows how numba works inside."""
