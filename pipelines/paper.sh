#!/bin/bash
# The paper's Experiments 1 and 2. Reports land in runs/paper-experiment-*/. Arguments go to each sweep.
set -euo pipefail
cd "$(dirname "$0")/.."
python -m benchmarks.data relief elephants >/dev/null
for experiment in 1 2; do
  stpdask sweep "configs/paper-experiment-$experiment.yaml" "$@"
done
