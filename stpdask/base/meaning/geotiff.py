"""Between a place and GeoTIFF's tags, which go by tifffile's names and hold lists of numbers or text."""

from dataclasses import replace
from typing import Any

from stpdask.base.meaning.place import Affine, ControlPoint, GeoTiffForm, Place, Step, Vector

SCALE = "ModelPixelScaleTag"
TIE_POINTS = "ModelTiepointTag"
MATRIX = "ModelTransformationTag"
RPC = "RPCCoefficientTag"
KEY_TAGS = ("GeoKeyDirectoryTag", "GeoDoubleParamsTag", "GeoAsciiParamsTag")
GEO_TAGS = {
    SCALE: (33550, "f8"),
    TIE_POINTS: (33922, "f8"),
    MATRIX: (34264, "f8"),
    KEY_TAGS[0]: (34735, "u2"),
    KEY_TAGS[1]: (34736, "f8"),
    KEY_TAGS[2]: (34737, "S1"),
    RPC: (50844, "f8"),
}
"""Each one's code and type."""
_RPC_NUMBERS = 92


def with_tags(place: Place, tags: dict[str, Any]) -> Place:
    """Return the place with what these tags say.

    >>> with_tags(Place(), {SCALE: [10, 10, 0], TIE_POINTS: [1, 0, 0, 500, 400, 0]}).transform
    (10, 0.0, 490, 0.0, -10, 400)
    """
    form = GeoTiffForm({name: tags[name] for name in KEY_TAGS if name in tags})
    scale, ties, matrix, rpc = (tags.get(name, []) for name in (SCALE, TIE_POINTS, MATRIX, RPC))
    affine, steps = place.affine, place.steps
    if len(scale) >= 2 and len(ties) >= 6:
        across, up, height = [*scale, 0.0][:3]
        column, row, level, x, y, z = ties[:6]
        origin = (x - across * column, y + up * row)
        affine = Affine({"X": (across, 0.0), "Y": (0.0, -up)}, origin, form.anchor)
        form = replace(form, placed_by="scale", heights=(height, z - height * level))
        ties = ties[6:]  # any further tie points are control points
    elif len(matrix) == 16:
        a, b, _, x, d, e, _, y = matrix[:8]
        affine = Affine({"X": (a, d), "Y": (b, e)}, (x, y), form.anchor)
        form = replace(form, placed_by="matrix", heights=(matrix[10], matrix[11]))
    elif len(scale) >= 2 and min(scale[:2]) > 0:  # without a tie point, it is only a size
        steps = {"X": Step(scale[0]), "Y": Step(scale[1])} | steps
    points = []
    for at in range(0, len(ties) - 5, 6):
        column, row, _, x, y, z = ties[at : at + 6]
        points.append(ControlPoint(row + form.anchor, column + form.anchor, x, y, z))
    if len(rpc) != _RPC_NUMBERS:
        rpc = []
    return replace(
        place, steps=steps, affine=affine, control_points=tuple(points), rpc=tuple(rpc), geotiff=form
    )


def with_transform(place: Place, transform: Vector) -> Place:
    """Return the place where rasterio's transform puts it, as GeoTIFF's tags would say that."""
    a, b, x, d, e, y = transform
    form = replace(place.geotiff, placed_by="matrix")
    is_north_up = b == d == 0 and e < 0 < a
    if is_north_up:
        form = replace(form, placed_by="scale")
    affine = Affine({"X": (a, d), "Y": (b, e)}, (x, y), anchor=-0.5)
    return replace(
        place,
        affine=replace(affine, origin=affine.point(form.anchor), anchor=form.anchor),
        control_points=(),
        geotiff=form,
    )


def tags_of(place: Place) -> dict[str, Any]:
    """Return the tags of a place that came from tags, or from `with_transform`."""
    form = place.geotiff
    ties: list[float] = []
    tags: dict[str, Any] = {}
    if form.placed_by and place.affine and (transform := place.transform):
        a, b, _, d, e, _ = transform
        x, y = place.affine.point(form.anchor)
        height, z = form.heights
        if form.placed_by == "scale" and b == d == 0:
            tags[SCALE] = [a, -e, height]
            ties = [0.0, 0.0, 0.0, x, y, z]
        else:
            tags[MATRIX] = [a, b, 0.0, x, d, e, 0.0, y, 0.0, 0.0, height, z, 0.0, 0.0, 0.0, 1.0]
    for row, column, *on_map in place.control_points:
        ties += [column - form.anchor, row - form.anchor, 0.0, *on_map]
    tags |= {TIE_POINTS: ties, **form.key_tags, RPC: list(place.rpc)}
    return {name: tags[name] for name in GEO_TAGS if tags.get(name)}


def text_encoding(tags: dict[str, Any]) -> str:
    """Return the encoding that the text of GeoTIFF's keys had in its file.

    The keys count bytes of the text, so they show whether it had one for each character.
    """
    keys = tags.get("GeoKeyDirectoryTag", [])
    words = tags["GeoAsciiParamsTag"]
    text_tag, _ = GEO_TAGS["GeoAsciiParamsTag"]
    end = 0
    for at in range(4, len(keys) - 3, 4):
        _, tag, length, offset = keys[at : at + 4]
        if tag == text_tag:
            end = max(end, offset + length)
    return "latin-1" if end <= len(words) else "utf-8"
