"""Whether to believe a 3D map."""
