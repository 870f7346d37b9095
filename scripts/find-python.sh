#!/usr/bin/env bash
# Print the path of a Python ≥ 3.12 that has venv and its C headers. PYTHON, if set, is the only one tried.

candidates() {
    if [ -n "${PYTHON:-}" ]; then
        echo "$PYTHON"
        return
    fi
    for name in python3.12 python3.13 python3 python3.14 python; do type -aP "$name"; done
    printf '%s\n' "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.*/bin/python3
    if command -v uv >/dev/null; then uv python find --system --no-project '>=3.12'; fi
}

probe='
import importlib.util, os, sys, sysconfig
if sys.version_info >= (3, 12):
    name = "python%d.%d" % sys.version_info[:2]
    lacks = [] if importlib.util.find_spec("ensurepip") else [name + "-venv"]
    if not os.path.exists(os.path.join(sysconfig.get_path("include"), "Python.h")):
        lacks.append(name + "-dev")
    print(" ".join(lacks) or os.path.realpath(sys.executable))
'

problem="found no Python 3.12 or later${PYTHON:+ at $PYTHON}. Install one (Debian 13, Ubuntu 24.04:
apt install python3-venv python3-dev; elsewhere: pyenv install 3.12, or uv python install 3.12),
or name it: make PYTHON=/path/to/python3"
while IFS= read -r python; do
    answer=$("$python" -c "$probe" 2>/dev/null </dev/null)
    case $answer in
        /*) echo "$answer"; exit 0 ;;
        python*) problem="$python lacks venv or its C headers. On Debian or Ubuntu: apt install $answer" ;;
    esac
done < <(candidates 2>/dev/null)
echo "set-up: $problem" >&2
exit 1
