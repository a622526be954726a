# yaml-language-server: $schema=sweep.schema.json
# The paper's Experiment 2 (Table 5): its blocks and ranks, on other pictures of its sizes, except that
# 5400 rows stand in for 6000. pipelines/paper.sh runs it.
output: ../runs/paper-experiment-2
inputs:
  - {name: relief 4887x7500, path: ../data/shadedrelief.jpg, crop: "0:4887,0:7500"}
  - {name: elephants 3000x3000, path: ../data/Elephants_5640x3172.jpg, crop: "0:3000,0:3000"}
  - {name: relief 5400x8000, path: ../data/shadedrelief.jpg, crop: "0:5400,0:8000"}
  - {name: relief 4000x6000, path: ../data/shadedrelief.jpg, crop: "0:4000,0:6000"}
  - {name: relief 5304x7952, path: ../data/shadedrelief.jpg, crop: "0:5304,0:7952"}
share: false
keep_stores: false
repeats: 3
grid:
  # STP-SVD, and T-SVD at the same rank
  - {command: decompose, inputs: relief 4887x7500, block: [3x5, 1x1], rank: 50}
  - {command: decompose, inputs: elephants 3000x3000, block: [5x5, 1x1], rank: 50}
  - {command: decompose, inputs: relief 5400x8000, block: [3x4, 1x1], rank: 100}
  - {command: decompose, inputs: relief 4000x6000, block: [10x10, 1x1], rank: 50}
  - {command: decompose, inputs: relief 5304x7952, block: [4x4, 1x1], rank: 100}
  # T-SVD at the rank whose storage is nearest the STP-SVD's
  - {command: decompose, inputs: relief 4887x7500, block: 1x1, rank: 13}
  - {command: decompose, inputs: elephants 3000x3000, block: 1x1, rank: 10}
  - {command: decompose, inputs: relief 5400x8000, block: 1x1, rank: 28}
  - {command: decompose, inputs: relief 4000x6000, block: 1x1, rank: 5}
  - {command: decompose, inputs: relief 5304x7952, block: 1x1, rank: 25}
