"""Thin adapters over the libraries of scientific formats, each imported only for a file of its format."""
