"""Fourier grids, steerable bases, shifts and the compiled kernels."""
