"""The coder of `compress`, on one tile at a time. Other layers use only the names here.

docs/formats/compress.md specifies its bytes.
"""

from stpdask.kernels.coding.chunks import decode_chunk, encode_chunk
from stpdask.kernels.coding.demand import Coded, Demand
from stpdask.kernels.coding.forecast import Forecast
from stpdask.kernels.coding.recipes import describe_recipes
from stpdask.kernels.coding.tiles import CodedTile, SourceTile, layers_for

__all__ = [
    "Coded",
    "CodedTile",
    "Demand",
    "Forecast",
    "SourceTile",
    "decode_chunk",
    "describe_recipes",
    "encode_chunk",
    "layers_for",
]
