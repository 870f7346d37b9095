"""The Pucci checkerboard by a method that shares no code with fehomog: `python -m benchmarks.splines`.

Its optional arguments are the values of b to run, of 2, 20 and 200. The method is in tests/splines.py.
"""

import sys

import numpy as np

from tests.splines import continuation

Q = np.array([[1, 0.5], [0.5, -1]])
# Cells across each layer, from the outside in. The outer layers need most: there the Hessian's eigenvalues
# nearly meet, and λmax has its kink.
PARTS = (8, 8, 4, 4, 2)
# For each b: the layers, their parts and the highest degree. Each of the three varies by itself.
MESHES = {
    2: [(16, (4, 2), 7)],
    20: [(20, PARTS, 5), (30, PARTS, 7), (30, (4, 4, 2), 7)],
    200: [
        (50, PARTS, 8),
        (50, (16, 8, 4, 4, 2), 6),
        (50, (8, 8, 4, 4, 3), 6),
        *((layers, PARTS, 6) for layers in (30, 40, 60)),
    ],
}


def main() -> None:
    print("| b | Layers | Parts | Smallest cell | Degree | Unknowns | F̄ |\n" + "|---" * 7 + "|")
    for b in map(int, sys.argv[1:] or MESHES):
        for layers, parts, highest in MESHES[b]:
            # A cheap start, with an anisotropy that degree 4 resolves.
            stages = [(min(b, 50), 4)] + [(b, degree) for degree in range(5, highest + 1)]
            results = continuation(stages, Q, layers, 0.5, parts)
            next(results)
            mesh = f"{layers} | {parts} | {0.5**layers / 4 / parts[-1]:.0e}"
            for degree, (value, unknowns) in enumerate(results, 5):
                print(f"| {b} | {mesh} | {degree} | {unknowns:,} | {value:.7f} |", flush=True)


if __name__ == "__main__":
    main()
