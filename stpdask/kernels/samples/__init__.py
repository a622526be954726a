"""What the samples are like, and how they become floats: holes, ranges, means and pixels."""
