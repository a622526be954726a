"""Whole slides, as OpenSlide composes them."""
