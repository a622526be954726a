"""The coder of `compress`, on one tile at a time. Other layers use only the names here.

docs/formats/compress.md specifies its bytes.

Every choice is made for each tile:

- Holes, codes and fill values are filled smoothly before coding, and put back afterwards.
- Mode 3 takes a PCA or the DCT, in groups of slices. Components that do not pay for their bytes are dropped.
- The C are outer products of a lapped DCT, for blocks of side 4 to 64. They overlap their neighbours, so no
  block edges show. The leading B is decomposed again and again, down to one number.
- Terms are quantised. A small one among zeros is given up, since it would cost more bits than it is worth.
- The entropy coder is rANS, with adaptive tables that are picked by the size of a term's neighbours. It is
  our own because it must run inside the compiled loop that picks them.
- A picture gets a fitted filter against ringing, and at coarse steps a correction that hides the seams
  between tiles. Stacks get no such correction.
- Each sample outside a bound gets a correction, in steps of twice the bound.
- Where terms do not pay, samples are stored exactly or on a grid: by a fitted prediction, as labels, or with
  Zstandard. Estimates from a few patches choose, so most tiles are coded only once.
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
