#!/bin/bash
# Both verbs on the 32768 x 32768 x 3 mosaic within 1.5 GB, each out to a pyramid that slide viewers open.
# Needs about 10 GB of disk. Results land in runs/gigapixel/.
set -euo pipefail
cd "$(dirname "$0")/.."
source=$(python -m benchmarks.data gigapixel)
run=(--memory 1500MB --overwrite)
stpdask decompose "$source" runs/gigapixel/factors.stp.zarr --block 8x8 --rank 200 "${run[@]}"
stpdask compress "$source" runs/gigapixel/small.stp.zarr --psnr 38 "${run[@]}"
for name in factors small; do
  stpdask verify "runs/gigapixel/$name.stp.zarr"
  stpdask reconstruct "runs/gigapixel/$name.stp.zarr" "runs/gigapixel/$name.ome.tif" "${run[@]}"
done
