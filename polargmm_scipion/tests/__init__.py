"""A check of an installation, for `scipion3 tests`. It needs no data."""
