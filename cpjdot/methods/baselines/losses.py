"""Loss terms that several baselines share. Logits are [rows, classes].

Rows are selected by masks, never by indexing, so that no shape depends on the data.
"""

import torch
from torch import Tensor
from torch.nn import functional as F


def reverse_gradient(values: Tensor) -> Tensor:
    """The identity forwards, and a change of sign backwards."""
    return 2 * values.detach() - values


def selected_mean(values: Tensor, selected: Tensor) -> Tensor:
    """The mean of the selected values, or 0 if there are none."""
    return (values * selected).sum() / selected.sum().clamp(min=1)


def entropies(logits: Tensor) -> Tensor:
    """H(p) of each row."""
    log_probabilities = logits.log_softmax(1)
    return -(log_probabilities.exp() * log_probabilities).sum(1)


def pseudo_labels(logits: Tensor, confidence: float) -> tuple[Tensor, Tensor]:
    """Each row's likeliest class, and whether its probability reaches `confidence`."""
    largest, labels = logits.detach().softmax(1).max(1)
    return labels, largest >= confidence


def pseudo_label_losses(
    logits: Tensor, labels: Tensor, confident: Tensor, *, smoothing: float = 0.0
) -> Tensor:
    """1[c ≥ τ]·CE(p, ŷ) of each row, as in FixMatch."""
    return confident * F.cross_entropy(logits, labels, reduction="none", label_smoothing=smoothing)


def pair_losses(first: Tensor, second: Tensor, same_class: Tensor) -> Tensor:
    """BCE(pᵢᵀqⱼ, sᵢⱼ) for every pair of rows of two probability matrices."""
    agreement = first @ second.T
    # Rounding can lift a sum of products of probabilities just above 1.
    disagreement = (1 - agreement).clamp(min=0)
    return -(torch.where(same_class, agreement, disagreement) + 1e-7).log()


def mixing_share(concentration: float) -> float:
    """λ ~ Beta(α, α), drawn on the CPU so that reading it never waits for a GPU."""
    return torch.distributions.Beta(concentration, concentration).sample().item()


def mix(first: Tensor, second: Tensor, share: float) -> Tensor:
    """λ·first + (1 − λ)·second."""
    return torch.lerp(second, first, share)


def mixup_losses(logits: Tensor, first: Tensor, second: Tensor, share: float) -> Tensor:
    """λ·CE(p, first) + (1 − λ)·CE(p, second) of each row, for two vectors of labels."""
    log_probabilities = logits.log_softmax(1)
    return mix(
        F.nll_loss(log_probabilities, first, reduction="none"),
        F.nll_loss(log_probabilities, second, reduction="none"),
        share,
    )
