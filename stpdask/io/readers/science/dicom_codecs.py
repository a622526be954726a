"""A decoding plugin for pydicom, for the compressions that it would need more packages for."""

from contextlib import suppress
from typing import Any

import imagecodecs

PLUGIN = "stpdask"
_JPEG = "1.2.840.10008.1.2.4."
_CODECS = {
    _JPEG + number: codec
    for codec, numbers in {"jpeg": "51 57 70", "jpegls": "80 81", "jpeg2k": "90 91 201 202 203"}.items()
    for number in numbers.split()
}


def plugin_for(syntax: str) -> str:
    """Register the plugin for a transfer syntax, and return its name. It is empty if pydicom needs none."""
    from pydicom.pixels import get_decoder

    if syntax not in _CODECS:
        return ""
    with suppress(ValueError):  # it has it already
        get_decoder(syntax).add_plugin(PLUGIN, (__name__, "decode"))
    return PLUGIN


def is_available(syntax: str) -> bool:
    return syntax in _CODECS


def decode(data: bytes, runner: Any) -> bytes:
    codec = _CODECS[runner.transfer_syntax]
    options = {}
    if codec == "jpeg" and runner.samples_per_pixel == 3:
        # pydicom converts the colours itself, as the header says.
        options = {"colorspace": "RGB", "outcolorspace": "RGB"}
    pixels = getattr(imagecodecs, f"{codec}_decode")(data, **options)
    if runner.samples_per_pixel > 1:
        runner.set_option("planar_configuration", int(pixels.shape[-1] != runner.samples_per_pixel))
    if runner.photometric_interpretation in ("YBR_ICT", "YBR_RCT"):
        runner.set_option("photometric_interpretation", "RGB")
    return bytes(pixels.astype(runner.pixel_dtype).tobytes())
