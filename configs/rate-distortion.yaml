# yaml-language-server: $schema=sweep.schema.json
# Quality against size for one term, many terms and compress, on a photograph and a hyperspectral stack.
# Fetch them first: python -m benchmarks.data marble pines
output: ../runs/rate-distortion
inputs:
  - {name: marble, path: ../data/bmng.jpg, crop: "200:1736,2200:4248"}
  - {name: pines, path: ../data/Indian_pines_corrected.npy, axes: YXC}
keep_stores: false
grid:
  - {command: decompose, inputs: marble, block: [1x1, 4x4], rank: [12, 25, 50, 100, 200, 380]}
  - {command: decompose, inputs: marble, block: 8x8, transform: pca, max_error: [0.12, 0.08, 0.05, 0.03]}
  - {command: compress, inputs: marble, psnr: [26, 29, 32, 35, 38, 41, 44]}
  - {command: decompose, inputs: pines, block: [1x1, 4x4], rank: [2, 4, 8, 16, 32]}
  - {command: decompose, inputs: pines, block: 4x4, transform: pca, max_error: [0.04, 0.03, 0.02, 0.01]}
  - {command: compress, inputs: pines, psnr: [36, 40, 44, 48, 52]}
