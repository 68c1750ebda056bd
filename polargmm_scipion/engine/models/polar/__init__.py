"""The paper's density and its Algorithm 1: a Gaussian mixture in polar coordinates."""
