"""The E-step: particles and references in, posteriors and sums out.

The references may be class averages or projections of a map. `search.e_step` serves every fit, the
last pass and the scores.
"""
