#!/usr/bin/env bash
# For whoever has a GPU: the tests that take a device, and the benchmarks, on CUDA.
set -euo pipefail
cd "$(dirname "$0")/.."
scripts/setup.sh

.venv/bin/python -c 'import sys, torch; sys.exit(0 if torch.cuda.is_available() else "torch finds no CUDA device.")'
.venv/bin/pytest -q -k cuda
.venv/bin/torchsv fit --example --device cuda --strict
.venv/bin/python scripts/benchmarks/run.py inverse sweep scaling filters --device cuda
