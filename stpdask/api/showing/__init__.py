"""How values become a picture and its captions, for the viewer, a sweep's report, notebooks and napari."""
