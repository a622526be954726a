# yaml-language-server: $schema=sweep.schema.json
# restore after three kinds of seeded damage. Fetch the picture first: python -m benchmarks.data marble
output: ../runs/restoration
inputs:
  - {name: marble, path: ../data/bmng.jpg, crop: "500:1012,2600:3112"}
grid:
  - {command: restore, drop_samples: [0.2, 0.5, 0.8]}
  - {command: restore, add_outliers: [0.05, 0.1, 0.2], outliers: true}
  - {command: restore, add_noise: [10, 25, 50], noise: auto}
