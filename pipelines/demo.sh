#!/bin/bash
# On NASA's Blue Marble: compress, and the STP-SVD beside the T-SVD at equal storage. Leaves pictures in demo/.
set -euo pipefail
cd "$(dirname "$0")/.."
marble=$(python -m benchmarks.data marble)
show() { printf '\n$ %s\n' "$*"; "$@"; }
# A first use compiles kernels, so what is timed is the second.
timed() { "$@" --quiet; show "$@"; }
# Decoded once, so that the times below are those of the methods.
show stpdask ingest "$marble" demo/marble.zarr --overwrite
timed stpdask compress demo/marble.zarr demo/small.stp.zarr --psnr 38 --overwrite
# A rank costs the T-SVD four times the numbers, since its B has four times the sides.
timed stpdask decompose demo/marble.zarr demo/stp-svd.stp.zarr --block 4x4 --rank 200 --overwrite
timed stpdask decompose demo/marble.zarr demo/t-svd.stp.zarr --block 1x1 --rank 50 --overwrite
show stpdask reconstruct demo/small.stp.zarr demo/small.png --overwrite
printf '\n'
python pipelines/side_by_side.py demo/marble.zarr demo/{small,stp-svd,t-svd}.stp.zarr demo/before-after.png
printf '\nLook at demo/before-after.png. The whole compressed picture is demo/small.png.\n'
