"""What explains the images: 2D classes, a 3D map, or the paper's density. See `base.Mixture`."""
