"""The default density: each particle's likelihood, summed over its angle, shift and contrast."""

from .fit import MarginalFit

__all__ = ["MarginalFit"]
