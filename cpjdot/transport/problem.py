"""What the solvers share: the weights, the iteration that these imply, and the result.

Sinkhorn's method rescales the plan's rows, then its columns, towards a goal mass that itself
yields as they move. Each native solver does so in the same way:

- Steps are over-relaxed, which takes about a quarter of the iterations at the published weights.
- It stops when the *shares* of mass are right. The total is then set in closed form.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

# On the plan's relative L1 error. Half of the promised 1e-4, as the bound is first-order.
TOLERANCE = 5e-5
# Entries below this share of the mass become zero, or gradients would fill with slow denormals.
LEAST_SHARE = 1e-14


class Coupling(NamedTuple):
    """A plan γ [n, m], its total mass, and how the solver fared.

    All are tensors on the cost's device, so that nobody has to wait for a GPU to learn them.
    """

    plan: Tensor
    mass: Tensor
    converged: Tensor
    iterations: Tensor


@dataclass(frozen=True)
class Weights:
    """The entropy weight ε and the marginal penalty ρ."""

    entropy: float
    penalty: float

    def __post_init__(self) -> None:
        if not (0 < self.entropy < math.inf and 0 < self.penalty < math.inf):
            raise ValueError(
                "entropy_weight and marginal_penalty must be positive and finite, "
                f"not {self.entropy} and {self.penalty}."
            )

    @property
    def softness(self) -> float:
        """How far a row's log goal falls for each unit that its log scaling rises."""
        return self.entropy / self.penalty

    @property
    def damping(self) -> float:
        """The share of a row's log gap to its goal that an exact step moves it."""
        return 1 / (1 + self.softness)

    @property
    def overshoot(self) -> float:
        """The fraction by which a step passes the exact one, and the error's rate of decay.

        Plain iteration contracts by damping² at worst, for which this is Young's optimum.
        """
        return (self.damping / (1 + math.sqrt(1 - self.damping**2))) ** 2

    @property
    def largest_overshoot(self) -> float:
        """In log mass. Mass grows exponentially, so a long step upwards could make matters worse.

        Within this limit every step raises the dual objective, so the iteration converges.
        """
        return 2 * self.overshoot * (1 - self.overshoot)

    @property
    def gap_tolerance(self) -> float:
        """Where to stop, on Σ (√share − √goal share)² over rows and columns.

        Near the optimum, the plan's relative L1 error is at most √(that sum / softness).
        """
        return TOLERANCE**2 * self.softness

    def iterations_to_close(self, gap: float) -> int:
        """How many iterations should bring a gap of this size within tolerance."""
        needed = math.log(self.gap_tolerance / gap) / (2 * math.log(self.overshoot))
        return max(math.ceil(needed), 2)

    @property
    def iteration_budget(self) -> int:
        """For a solver that cannot look at its progress: about twice what hard costs take."""
        return min(math.ceil(-32 / math.log(self.overshoot)), 2500) + 4

    @property
    def iteration_limit(self) -> int:
        """Where a solver that does look gives up."""
        return 4 * self.iteration_budget
