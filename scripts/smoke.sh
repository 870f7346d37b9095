#!/usr/bin/env bash
# Use the fehomog on the PATH as a user would, writing to the current directory. $1 is the demos directory.
set -euo pipefail
problem=$1/benchmark.toml

fehomog --version
fehomog cell "$problem" --json --out cell >serial.json
mpirun -n 2 fehomog cell "$problem" --json >parallel.json
python - <<'EOF'
import json
from pathlib import Path

import fehomog as fh

serial, parallel = (json.loads(Path(f"{name}.json").read_text()) for name in ("serial", "parallel"))
assert serial["converged"] and abs(serial["value"] - parallel["value"]) < 1e-9, (serial, parallel)
# A 1D problem needs FFCx and the Python headers.
assert abs(fh.solve_cell(fh.Linear(A=fh.stripes(1.0, 3.0)), 1.0).value - 1.5) < 1e-10
print("benchmark:", serial["value"], "+-", serial["error_estimate"], "from", fh.__file__)
EOF
python -c 'import gmsh; gmsh.initialize(); gmsh.finalize()'
fehomog plot cell
test -s cell/plot.png
