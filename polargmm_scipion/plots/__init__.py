"""Pictures of a classification, shared by the report and the Scipion viewers.

Each `plot_` function draws on a matplotlib Figure that the caller provides. Classes are indexed
from 0 in arguments and numbered from 1 in labels. Nothing else here loads matplotlib.
"""

from .charts import (
    plot_confidence,
    plot_convergence,
    plot_frc,
    plot_shifts,
    plot_sizes,
    plot_spectrum,
    plot_views,
)
from .components import plot_coefficients, plot_eigenimages
from .gallery import ORDERS, Gallery, plot_gallery
from .members import plot_members
from .particles import plot_defocus, plot_micrographs, plot_scores
from .single import plot_class
from .spectra import plot_power_spectrum

#: The plots that need only the result: each is called as plot(figure, result).
PLOTS = {
    "Particle scores": plot_scores,
    "Particles in each view": plot_views,
    "FRC curves": plot_frc,
    "Class sizes": plot_sizes,
    "Convergence": plot_convergence,
    "Shifts": plot_shifts,
    "Confidence": plot_confidence,
    "Spectrum": plot_spectrum,
    "Eigenimages": plot_eigenimages,
    "Aligned coefficients": plot_coefficients,
}
#: These are called as plot(figure, result, picks).
INPUT_PLOTS = {
    "Recommended, by micrograph": plot_micrographs,
    "Recommended, by defocus": plot_defocus,
}

__all__ = [
    "INPUT_PLOTS",
    "ORDERS",
    "PLOTS",
    "Gallery",
    "plot_class",
    "plot_coefficients",
    "plot_confidence",
    "plot_convergence",
    "plot_defocus",
    "plot_eigenimages",
    "plot_frc",
    "plot_gallery",
    "plot_members",
    "plot_micrographs",
    "plot_power_spectrum",
    "plot_scores",
    "plot_shifts",
    "plot_sizes",
    "plot_spectrum",
    "plot_views",
]
