#!/bin/bash
# Both verbs on NASA's Blue Marble. Leaves pictures in demo/.
set -euo pipefail
cd "$(dirname "$0")/.."
marble=$(python -m benchmarks.data marble)
show() { printf '\n$ %s\n' "$*"; "$@"; }
show stpdask compress "$marble" demo/small.stp.zarr --psnr 38 --overwrite
show stpdask decompose "$marble" demo/factors.stp.zarr --block 4x6 --rank 200 --overwrite
for name in small factors; do
  show stpdask reconstruct "demo/$name.stp.zarr" "demo/$name.png" --overwrite
done
python pipelines/side_by_side.py "$marble" demo/small.stp.zarr demo/factors.stp.zarr demo/before-after.png
printf '\nLook at demo/before-after.png. The whole pictures are demo/small.png and demo/factors.png.\n'
