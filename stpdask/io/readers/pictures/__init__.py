"""Everyday pictures and video, which are decoded as one stream."""
