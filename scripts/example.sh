#!/usr/bin/env bash
# Set up, then fit the example data. Arguments go to `torchsv fit`.
set -euo pipefail
cd "$(dirname "$0")/.."
scripts/setup.sh
.venv/bin/torchsv fit --example "$@"
