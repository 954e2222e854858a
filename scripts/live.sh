#!/usr/bin/env bash
# Installs what is missing, then shows a simulated feeder live. Arguments go to `pydsse replay`.
set -euo pipefail
cd "$(dirname "$0")/.."
bash scripts/setup.sh live
exec .venv/bin/python -m pydsse replay case33bw examples/live.toml --serve "$@"
