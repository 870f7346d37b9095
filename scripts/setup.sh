#!/usr/bin/env bash
# Bring .venv up to date with pyproject.toml and constraints.txt. It is quick when there is nothing to do.
set -euo pipefail
cd -P "$(dirname "$0")/.."

# A killed pip can leave packages that look installed, and a moved environment points at its old home.
reusable() {
    [ ! -e .venv/unfinished ] && [ -e .venv/pyvenv.cfg ] && grep -qsF "$PWD/.venv/bin/" .venv/bin/pip &&
        .venv/bin/python -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null
}

if reusable; then python=.venv/bin/python; else python=$(bash scripts/find-python.sh); fi
"$python" scripts/check_system.py

wanted=$(cat pyproject.toml constraints.txt | cksum)
if [ "$python" != .venv/bin/python ]; then
    echo "set-up: making .venv with $python" >&2
    rm -f .venv/pyvenv.cfg
    rm -rf .venv
    mkdir .venv
    touch .venv/unfinished
    "$python" -m venv .venv
elif [ "$(cat .venv/installed 2>/dev/null)" = "$wanted" ]; then
    exit 0
fi

echo "set-up: installing the pinned packages, which takes a minute or two" >&2
touch .venv/unfinished
.venv/bin/python -m pip install --quiet --disable-pip-version-check -c constraints.txt -e '.[binary,dev]'
echo "$wanted" >.venv/installed
rm .venv/unfinished
