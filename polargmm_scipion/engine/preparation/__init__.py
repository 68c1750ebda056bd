"""From raw images to the spectra that a model is fitted on."""
