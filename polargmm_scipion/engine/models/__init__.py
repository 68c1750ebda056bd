"""The mixtures that explain the images."""
