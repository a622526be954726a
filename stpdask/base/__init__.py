"""Values that every layer shares: errors, settings, rasters, locations, progress."""
