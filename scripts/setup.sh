#!/usr/bin/env bash
# Installs what is missing: GNU Octave, the tests' programs, and pydsse in the checkout's .venv.
# Usage: setup.sh [EXTRA]
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
venv=$root/.venv
extra=${1:-}

as_root() { if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi; }

apt_install() {
    as_root apt-get update -qq &&
        as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@"
}

install_octave() {
    echo "GNU Octave is missing. Installing it with the system's package manager."
    if command -v apt-get >/dev/null; then apt_install octave >/dev/null
    elif command -v dnf >/dev/null; then as_root dnf install -y octave
    elif command -v pacman >/dev/null; then as_root pacman -S --noconfirm octave
    elif command -v brew >/dev/null; then brew install octave
    else false
    fi
}

is_recent() { "$1" -c 'import sys; sys.exit(sys.version_info < (3, 14))' 2>/dev/null; }

# The release in .python-version comes first, because pandapower installs on it.
find_python() {
    for python in ${PYTHON:+"$PYTHON"} "python$(cat "$root/.python-version")" python3 python3.15; do
        if is_recent "$python"; then
            echo "$python"
            return
        elif [ "$python" = "${PYTHON:-}" ]; then
            echo "error: PYTHON names $python, which is not Python 3.14 or later." >&2
            return 1
        fi
    done
    echo "error: pydsse needs Python 3.14 or later. Install it, or name it in PYTHON." >&2
    false
}

make_venv() {
    python=$(find_python)
    if ! "$python" -c 'import ensurepip' 2>/dev/null && command -v apt-get >/dev/null; then
        echo "Python's venv module is missing. Installing it with apt."
        apt_install "$("$python" -c 'import sys; print("python%d.%d-venv" % sys.version_info[:2])')" >/dev/null
    fi
    "$python" -m venv --clear "$venv"
}

if [ -z "${OCTAVE_EXECUTABLE:-}" ] && ! command -v octave-cli >/dev/null && ! command -v octave >/dev/null; then
    install_octave || echo "warning: Octave could not be installed. See https://octave.org/download" >&2
fi

# The tests of the live service hold it against a real broker, a protocol analyser and a browser.
if [ "$extra" = test ]; then
    lacking=()
    for program in mosquitto tshark chromium openssl; do
        PATH=$PATH:/usr/sbin command -v "$program" >/dev/null || lacking+=("$program")
    done
    if [ ${#lacking[@]} -gt 0 ]; then
        echo "Installing ${lacking[*]} for the tests, with the system's package manager."
        { command -v apt-get >/dev/null && apt_install "${lacking[@]}" >/dev/null; } ||
            echo "warning: ${lacking[*]} could not be installed. The tests that need them are skipped." >&2
    fi
fi

# The stamp changes with the dependencies and with the checkout's place.
stamp="$root $(cksum <"$root/setup.cfg")"
if [ "$(cat "$venv/installed$extra" 2>/dev/null)" != "$stamp" ]; then
    echo "Installing pydsse and its dependencies into .venv."
    { is_recent "$venv/bin/python" && "$venv/bin/pip" --version >/dev/null 2>&1; } || make_venv
    "$venv/bin/python" -m pip install --quiet --disable-pip-version-check -e "$root${extra:+[$extra]}"
    echo "$stamp" | tee "$venv/installed" >"$venv/installed$extra"
fi
