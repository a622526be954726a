"""Files and folders, on disk or behind a URL."""
