"""What other programs load through entry points. Each module imports little until it is used."""
