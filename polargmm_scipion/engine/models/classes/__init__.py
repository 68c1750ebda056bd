"""The default model: 2D classes, with each particle's angle, shift and contrast summed over.

`marginal.py` has the E-step and the M-step. `learnt.py` adds what happens between iterations, and
`given.py` keeps the user's references instead.
"""
