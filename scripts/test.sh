#!/usr/bin/env bash
# Installs what is missing, then runs the tests. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."
bash scripts/setup.sh test
export OPENBLAS_NUM_THREADS=1  # each of the two workers has one core
exec .venv/bin/python -m pytest -n 2 --dist loadfile "$@"
