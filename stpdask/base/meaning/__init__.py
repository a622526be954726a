"""What a raster's numbers mean: metadata, coordinates, units and places."""
