"""A first map from nothing: its starts, its symmetry and its states."""
