"""What a file says its samples mean: axes, coordinates, missing values and descriptions."""
