"""How fast u^ε tends to ū, in periodic and in random media.

In one dimension the error falls as ε² if the two phases alternate, but only as √ε if each tile is
drawn at random. The samples are spread over the ranks, and do not depend on how many there are.
"""

from mpi4py import MPI

import fehomog as fh

# M + b (M⁺)², with b = 0 in one phase and 2 in the other. `on` chooses where the phases lie.
F = fh.Quadratic(a=1, b={0: 0, 1: 2})

# By default the problem is F = 1 in the unit box, with u = 0 on its boundary.
periodic = fh.convergence_rates(F.on(fh.Stripes()), eps=[1 / 8, 1 / 16, 1 / 32, 1 / 64])
# One draw's error scatters widely, so a random rate needs many samples and a wide range of ε.
random = fh.convergence_rates(
    F.on(fh.RandomTiles(tiles=2)), eps=[1 / 4, 1 / 16, 1 / 256, 1 / 1024], samples=20
)

if MPI.COMM_WORLD.rank == 0:
    print(f"periodic, sup: rate {periodic.rates['sup']:.2f}")
    for norm, (low, high) in random.confidence_intervals.items():
        print(f"random, {norm:>3}:   rate {random.rates[norm]:.2f}, 90% interval {low:.2f} to {high:.2f}")

assert abs(periodic.rates["sup"] - 2) < 0.01
assert all(abs(rate - 0.5) < 0.15 for rate in random.rates.values())
