"""The last pass over all particles, and the full-size averages that it yields."""
