"""The engine's jobs, from images to results. Each reads top to bottom."""
