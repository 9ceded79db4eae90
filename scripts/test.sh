#!/usr/bin/env bash
# Set up, lint and test. Arguments go to pytest: `scripts/test.sh -m slow` runs the long statistical checks.
set -euo pipefail
cd "$(dirname "$0")/.."
scripts/setup.sh

.venv/bin/ruff check .
.venv/bin/ruff format --check .
.venv/bin/mypy
.venv/bin/lint-imports
.venv/bin/pytest -q -n 2 --dist worksteal "$@"
