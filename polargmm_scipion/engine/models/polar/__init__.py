"""The paper's density and its Algorithm 1: a Gaussian mixture in polar coordinates."""

from .fit import PolarFit

__all__ = ["PolarFit"]
