#!/usr/bin/env bash
# Run the tests against the oldest version of each dependency that pyproject.toml allows, in an environment
# that is thrown away. Arguments go to pytest. VENV names a directory in which to keep it instead.
set -euo pipefail
cd "$(dirname "$0")/.."
python=$(bash scripts/find-python.sh)
if [ -z "${VENV:-}" ]; then
    VENV=$(mktemp -d)
    trap 'rm -rf "$VENV"' EXIT
fi

oldest=$("$python" - <<'PYTHON'
import tomllib

with open("pyproject.toml", "rb") as file:
    project = tomllib.load(file)["project"]
extras = project["optional-dependencies"]
for line in project["dependencies"] + [line for name in extras if name != "dev" for line in extras[name]]:
    if not line.startswith("fehomog"):
        assert "=" in line, f"{line} has no lower bound"
        print(line.partition(";")[0].replace(">=", "=="))
PYTHON
)
"$python" -m venv "$VENV"
# shellcheck disable=SC2086  # one word for each package
"$VENV/bin/python" -m pip install --quiet --disable-pip-version-check --only-binary :all: $oldest \
    pytest hypothesis ipykernel nbclient
# Old versions warn of each other's deprecations.
PYTHONPATH=$PWD "$VENV/bin/python" -m pytest -W ignore::DeprecationWarning "$@"
