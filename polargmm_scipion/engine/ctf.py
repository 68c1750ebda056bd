"""The contrast transfer function, as RELION defines it."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import ArrayLike

# An electron accelerated by V volts has the wavelength h / sqrt(2 m e V (1 + e V / 2 m c²)).
_WAVELENGTH_AT_ONE_VOLT = 12.2643247  # Å; h / sqrt(2 m e)
_RELATIVITY_PER_VOLT = 0.978466e-6  # e / 2 m c²
_ANGSTROMS_PER_MM = 1e7
MAX_DEFOCUS = 1e6  # Å; a guard against corrupt values, far beyond any defocus in use


def electron_wavelength(voltage: ArrayLike) -> np.ndarray:
    """Return the wavelength in Å, for a voltage in kV."""
    volts = 1e3 * np.asarray(voltage)
    return _WAVELENGTH_AT_ONE_VOLT / np.sqrt(volts * (1 + _RELATIVITY_PER_VOLT * volts))


def phase_terms(kx: np.ndarray, ky: np.ndarray) -> np.ndarray:
    """Return the (5, frequencies) polynomials of which the phase of any CTF is a sum."""
    x, y = (k.ravel().astype(np.float32) for k in np.broadcast_arrays(kx, ky))
    k2 = x * x + y * y
    return np.stack([k2, x * x - y * y, 2 * x * y, k2 * k2, np.ones_like(k2)])


@dataclass(frozen=True)
class Ctf:
    """The microscope's settings: for each field, one value for all particles or one for each."""

    defocus_u: ArrayLike  # Å, positive for underfocus
    defocus_v: ArrayLike  # Å
    defocus_angle: ArrayLike = 0.0  # degrees
    voltage: ArrayLike = 300.0  # kV
    spherical_aberration: ArrayLike = 2.7  # mm
    amplitude_contrast: ArrayLike = 0.1
    phase_shift: ArrayLike = 0.0  # degrees
    phase_flipped: ArrayLike = False  # the image is already multiplied by the CTF's sign
    premultiplied: ArrayLike = False  # the image is already multiplied by the CTF

    def take(self, rows: np.ndarray) -> Ctf:
        """Return the settings of the particles in `rows`, every field as an array."""
        columns = (np.asarray(getattr(self, field.name)) for field in fields(self))
        return Ctf(*(c[rows] if c.ndim else np.full(len(rows), c) for c in columns))

    def usable(self) -> np.ndarray:
        """Tell for each particle whether its settings describe a CTF at all."""
        u, v, angle, voltage, aberration, contrast, phase = self._optics()
        finite = np.isfinite(u + v + angle + voltage + aberration + contrast + phase)
        in_focus = (u == 0) & (v == 0) & (phase == 0)  # how a failed CTF fit is written
        plausible = (np.maximum(np.abs(u), np.abs(v)) < MAX_DEFOCUS) & (voltage > 0)
        return finite & plausible & ~in_focus & (contrast >= 0) & (contrast <= 1)

    def evaluate(self, kx: np.ndarray, ky: np.ndarray) -> np.ndarray:
        """Return the CTF at frequencies in 1/Å, as float32 of shape (particles, *kx.shape)."""
        values = self.phases(kx, ky)
        return np.sin(values, out=values)

    def phases(self, kx: np.ndarray, ky: np.ndarray) -> np.ndarray:
        """Return the angles whose sines `evaluate` returns."""
        values = self.phase_factors() @ phase_terms(kx, ky)
        return values.reshape(len(values), *np.broadcast(kx, ky).shape)

    def phase_factors(self) -> np.ndarray:
        """Return the (particles, 5) factors of the `phase_terms`.

        At the frequency k in the direction t, for the wavelength L, the phase is

            pi L defocus(t) k² - pi/2 Cs L³ k⁴ + phase shift + arcsin(amplitude contrast),

        where defocus(t) = (u + v) / 2 + (u - v) / 2 cos(2 (t - defocus angle)).
        """
        u, v, angle, voltage, aberration, contrast, phase = self._optics()
        twice = np.radians(2 * angle)
        wavelength = electron_wavelength(voltage)
        scale = np.pi * wavelength / 2
        mean = scale * (u + v)
        astigmatism = scale * (u - v)
        factors = [
            mean,
            astigmatism * np.cos(twice),
            astigmatism * np.sin(twice),
            -np.pi / 2 * _ANGSTROMS_PER_MM * aberration * wavelength**3,
            np.radians(phase) + np.arcsin(contrast),
        ]
        return np.stack(factors, axis=1).astype(np.float32)

    def _optics(self) -> list[np.ndarray]:
        """Return the seven numeric fields, in their order, each as (particles,)."""
        columns = (
            self.defocus_u,
            self.defocus_v,
            self.defocus_angle,
            self.voltage,
            self.spherical_aberration,
            self.amplitude_contrast,
            self.phase_shift,
        )
        return list(np.broadcast_arrays(*(np.atleast_1d(np.asarray(c, float)) for c in columns)))
