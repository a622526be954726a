# yaml-language-server: $schema=sweep.schema.json
# Both verbs on one picture, in a few seconds. Fetch it first: python -m benchmarks.data marble
output: ../runs/quick
inputs:
  - {name: marble, path: ../data/bmng.jpg, crop: "300:1500,2400:4200"}
grid:
  - {command: decompose, block: [1x1, 4x6], rank: [10, 40, 160]}
  - {command: decompose, block: 4x6, rank: [[80, 20, 20]]}
  - {command: compress, psnr: [32, 38]}
