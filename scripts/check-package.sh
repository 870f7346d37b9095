#!/usr/bin/env bash
# Install the last commit as users do, with no pins: from a wheel, and from a git URL.
set -euo pipefail
cd "$(dirname "$0")/.."
checkout=$PWD
python=$(bash scripts/find-python.sh)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
unset PYTHONPATH
cd "$scratch"
git clone --quiet "$checkout" source

# Install the requirement $2 into the new environment $1, and use it with a cold cache.
try() (
    echo "== $2"
    "$1/bin/python" -m pip install --quiet "$2"
    export PATH="$scratch/$1/bin:$PATH" FEHOMOG_CACHE="$scratch/$1/cache"
    mkdir "$1/run"
    cd "$1/run"
    bash "$scratch/source/scripts/smoke.sh" "$scratch/source/demos"
)

"$python" -m venv from-wheel
from-wheel/bin/python -m pip wheel --quiet --no-deps --wheel-dir dist ./source
wheel=$(echo dist/fehomog-*.whl)
contents=$("$python" -m zipfile --list "$wheel")
for name in licenses/LICENSE $(git -C source ls-files fehomog); do
    grep -qF "$name " <<<"$contents" || { echo "the wheel lacks $name" >&2; exit 1; }
done
try from-wheel "${wheel}[binary]"

"$python" -m venv from-git
# Older pips refuse a URL that has no host.
try from-git "fehomog[binary] @ git+file://localhost$scratch/source"
echo "the wheel and the git URL both work"
