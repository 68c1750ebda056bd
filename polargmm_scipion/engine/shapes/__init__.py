"""An image's centre, extent and axis, the likeness of two, and soft masks."""

from .extent import CONTOUR, FOOT, RAYS, enclosing_diameter, fine_images, ray_profiles
from .filters import OUTLINE_CYCLES, envelope, low_pass, padded_weights
from .masks import INNER_EDGE, OUTER_EDGE, WIDEST_MASK, pixel_radii, soft_mask, subtract_solvent
from .moments import centres_of_mass
from .rotation import rotational_correlations, upright_turns
from .tubes import tilts, tube_masks

__all__ = [
    "CONTOUR",
    "FOOT",
    "INNER_EDGE",
    "OUTER_EDGE",
    "OUTLINE_CYCLES",
    "RAYS",
    "WIDEST_MASK",
    "centres_of_mass",
    "enclosing_diameter",
    "envelope",
    "fine_images",
    "low_pass",
    "padded_weights",
    "pixel_radii",
    "ray_profiles",
    "rotational_correlations",
    "soft_mask",
    "subtract_solvent",
    "tilts",
    "tube_masks",
    "upright_turns",
]
