"""Sources that are made from other sources: views, crops and stacks of frames."""
