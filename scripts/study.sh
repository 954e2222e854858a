#!/usr/bin/env bash
# Installs what is missing, then runs the study. Arguments are those of `pydsse study`.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
bash "$root/scripts/setup.sh" >&2
exec "$root/.venv/bin/python" "$root/run_study.py" "$@"
