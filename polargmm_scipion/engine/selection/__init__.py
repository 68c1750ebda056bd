"""Judges the finished classes. The fit knows nothing of this stage."""
