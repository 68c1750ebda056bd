"""Particle images with known views and poses, from a density map or a made-up molecule.

simulation = simulate(phantom(48), 6.25, Recipe(count=500, views=4, max_shift=15))
result = classify(simulation.particles, Settings(4, simulation.diameter))
"""

from .molecule import PHANTOM_FIELD, phantom, random_molecule
from .recipe import Recipe
from .simulation import Simulation, simulate

__all__ = ["PHANTOM_FIELD", "Recipe", "Simulation", "phantom", "random_molecule", "simulate"]
