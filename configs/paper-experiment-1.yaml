# yaml-language-server: $schema=sweep.schema.json
# The paper's Experiment 1 (Table 4), on another picture of the same size. pipelines/paper.sh runs it.
output: ../runs/paper-experiment-1
inputs:
  - {name: relief 4000x6000, path: ../data/shadedrelief.jpg, crop: "0:4000,0:6000"}
share: false
keep_stores: false
repeats: 3
grid:
  - {command: decompose, block: 4x6, rank: full}
  - {command: decompose, block: 1x1, rank: 200}  # T-SVD
