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
from .spectra import plot_power_spectrum

#: The plots that need only the result: each is called as plot(figure, result).
PLOTS = {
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

__all__ = [
    "ORDERS",
    "PLOTS",
    "Gallery",
    "plot_coefficients",
    "plot_confidence",
    "plot_convergence",
    "plot_eigenimages",
    "plot_frc",
    "plot_gallery",
    "plot_members",
    "plot_power_spectrum",
    "plot_shifts",
    "plot_sizes",
    "plot_spectrum",
    "plot_views",
]
