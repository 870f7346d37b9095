"""The fields that cell problems and Dirichlet problems have in common."""

from fehomog.fem.scheme.policy import Policy
from fehomog.fem.spaces.fields import broken
from fehomog.geometry.piecewise import Piecewise
from fehomog.results.fields import Maker
from fehomog.support.checks import Array
from fehomog.support.parallel import largest


def policy_makers(policy: Policy, w: Array, sign: int) -> dict[str, Maker]:
    """The fields that cell problems and Dirichlet problems have in common."""
    space = policy.space

    def control() -> Piecewise:
        count = int(largest(space.comm, policy.control.shape[1]))  # a rank without cells has not seen any
        values = policy.control.reshape(len(space.weights), count)
        return broken(space, values[:, 0] if count == 1 else values, exact_values=True)

    makers: dict[str, Maker] = {
        "hessian": lambda: broken(space, sign * space.hessian(w)),
        "policy": control,
        "diffusion": lambda: broken(space, policy.B[:] / policy.gamma[:, None, None], exact_values=True),
    }
    if policy.lower:
        makers["drift"] = lambda: broken(space, policy.drift / policy.gamma[:, None], exact_values=True)
    return makers
