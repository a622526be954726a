"""How values become a picture and its captions, for the viewer, a sweep's report, notebooks and napari.

`look.py` decides what a picture is made of, and `painting.py` paints it. The viewer's page gets the same
`Look` and paints in the browser, so that a change of contrast needs no request.
"""
