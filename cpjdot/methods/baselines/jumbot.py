"""JUMBOT: joint unbalanced minibatch optimal transport (Fatras et al., ICML 2021).

DeepJDOT's cost and loss, with a coupling that may leave costly samples unmatched.
"""

from torch import Tensor

from cpjdot.methods.baselines.deepjdot import JointTransport
from cpjdot.settings.baselines import JumbotSettings
from cpjdot.transport.sinkhorn import solve


def unbalanced_coupling(cost: Tensor, *, entropy_weight: float, marginal_penalty: float) -> Tensor:
    """The plan under the plain entropy ε·Σ γ(log γ − 1), not renormalised.

    The solver's entropy is KL(γ ‖ abᵀ). With uniform marginals the two plans differ by a factor.
    """
    plan = solve(cost, entropy_weight=entropy_weight, marginal_penalty=marginal_penalty).plan
    return plan * cost.numel() ** (entropy_weight / (entropy_weight + 2 * marginal_penalty))


class Jumbot(JointTransport[JumbotSettings]):
    def coupling(self, cost: Tensor) -> Tensor:
        return unbalanced_coupling(
            cost,
            entropy_weight=self.options.entropy_weight,
            marginal_penalty=self.options.marginal_penalty,
        )
