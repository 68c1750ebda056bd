"""A 3D map as a mixture whose references are its projections.

A pose is RELION's Euler matrix A. The spectrum of a centred particle at (kx, ky) is the map's at
kx A[0] + ky A[1], so A[2] is the direction of view. Maps are indexed [z, y, x]. A map's sample has
two folds, which are its half sets.
"""
