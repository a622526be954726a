"""The metadata that other programs write, put into the words that zarr-python reads rightly."""

from importlib import import_module
from typing import Any, Self

import numpy as np
from zarr.codecs import ShardingCodec
from zarr.registry import register_codec

Document = dict[str, Any]
"""The JSON that describes an array."""

_TURNED_SHARDS = "stpdask.turned_shards"
_LITTLE_ENDIAN = {"name": "bytes", "configuration": {"endian": "little"}}
_COMPRESSORS = ("blosc", "crc32c", "gzip", "zstd")


class TurnedShards(ShardingCodec):
    """Shards behind a transposition. zarr-python can decode them, but checks their sides unturned."""

    @classmethod
    def from_dict(cls, data: Any) -> Self:
        return cls(**data["configuration"])

    def validate(self, **array: Any) -> None:
        """Check nothing: `_mend_codecs` has."""


register_codec(_TURNED_SHARDS, TurnedShards)


def mend_version_2(array: Document) -> Document:
    """Return a `.zarray` with its codecs as numcodecs means them."""
    filters = [_mend_numcodec(codec, array["dtype"]) for codec in array.get("filters") or ()]
    compressor = array.get("compressor") and _mend_numcodec(array["compressor"], array["dtype"])
    return array | {"filters": filters or None, "compressor": compressor}


def _mend_numcodec(codec: Document, dtype: Any) -> Document:
    name = str(codec["id"])
    if name == "pickle":
        raise ValueError("its chunks are Python pickles, which could run any code")
    if name.startswith("imagecodecs_"):
        _register_image_codec("imagecodecs.numcodecs", name)
    # netCDF before 4.9.3 writes numbers as text.
    codec = {key: int(value) if _is_number_as_text(value) else value for key, value in codec.items()}
    if name == "lzma":
        codec.pop("delta", None)  # GDAL's; the stream itself says so too
    if name == "shuffle" and not codec.get("elementsize", 1):
        # netCDF's word for the size of a sample. numcodecs would take it for no shuffle at all.
        codec["elementsize"] = np.dtype(dtype).itemsize
    return codec


def _is_number_as_text(value: object) -> bool:
    return isinstance(value, str) and value.removeprefix("-").isdecimal()


def _register_image_codec(module: str, name: str) -> None:
    try:
        codecs = import_module(module)
    except ImportError:
        raise ValueError(f"its codec {name} needs a later imagecodecs, and Python 3.12") from None
    codecs.register_codecs([name], verbose=False)


def mend_version_3(array: Document) -> Document:
    """Return an array's `zarr.json` as the specification has it. GDAL follows a draft."""
    array = dict(array)
    fill, attributes = array.get("fill_value"), array.get("attributes") or {}
    if fill is None:
        array["fill_value"] = _zero(str(array["data_type"]))
    elif "_CRS" in attributes and fill != 0 and type(fill) in (int, float):
        array["attributes"] = {"_FillValue": fill} | attributes  # GDAL's nodata value
    shard = array["chunk_grid"].get("configuration", {}).get("chunk_shape", ())
    array["codecs"] = _mend_codecs(array.get("codecs") or [], list(shard))
    return array


def _zero(data_type: str) -> Any:
    if data_type == "bool":
        return False
    return [0, 0] if data_type.startswith("complex") else 0


def _mend_codecs(codecs: list[Any], chunk: list[int]) -> list[Document]:
    mended, is_turned = [], False
    for codec in codecs:
        name = codec if isinstance(codec, str) else codec["name"]
        settings = {} if isinstance(codec, str) else dict(codec.get("configuration") or {})
        if name == "endian":
            name = "bytes"
        elif name == "transpose":
            axes = list(range(len(chunk)))
            settings["order"] = {"C": axes, "F": axes[::-1]}.get(str(settings["order"]), settings["order"])
            chunk, is_turned = [chunk[axis] for axis in settings["order"]], True
        elif name == "sharding_indexed":
            inner = settings["chunk_shape"]
            settings["codecs"] = _mend_codecs(settings.get("codecs") or [], inner)
            if is_turned and all(side % size == 0 for side, size in zip(chunk, inner, strict=True)):
                name = _TURNED_SHARDS
        elif name.startswith("imagecodecs_"):
            _register_image_codec("imagecodecs.zarr", name)
        mended.append({"name": name, "configuration": settings} if settings else {"name": name})
    filters = [codec for codec in mended if codec["name"] == "transpose"]
    compressors = [codec for codec in mended if codec["name"] in _COMPRESSORS]
    if filters + compressors == mended:
        return [*filters, _LITTLE_ENDIAN, *compressors]
    return mended
