"""What the commands return, and how it is shown."""
