from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from cpjdot.errors import InputError
from cpjdot.methods.baselines import conftr
from tests.cpjdot.methods.baselines.formulas import p, supervised
from tests.cpjdot.methods.stepping import prepared
from tests.cpjdot.methods.transcribed import assert_follows
from tests.synthetic import blob_task

CONFLICTS = np.array([[0, 0, 1, 1], [0, 0, 0, 1], [1, 0, 0, 0], [1, 1, 0, 0]], dtype=bool)


def sorted_smoothly(scores, dispersion):
    """One comparator at a time. Only the wiring is the method's, and it is shown to sort below."""
    keys, values = list(scores), list(scores)
    for layer in conftr.comparator_layers(len(scores)):
        for i, j in layer:
            w = torch.sigmoid(2 * (keys[i] - keys[j]) / dispersion)
            values[i], values[j] = (
                (1 - w) * values[i] + w * values[j],
                w * values[i] + (1 - w) * values[j],
            )
            keys[i], keys[j] = sorted([keys[i], keys[j]])
    return values


def transcription(method, batches, step):
    source, shots = batches["source"], batches["labeled"]
    scores = p(method.network, torch.cat([source.inputs, shots.inputs])).log()
    labels = torch.cat([source.labels, shots.labels])
    ordered = sorted_smoothly(scores[range(0, 16, 2), labels[::2]], 0.3)
    threshold = (ordered[3] + ordered[4]) / 2  # at 0.4 · (1 + 1/8) · 7 = 3.15
    losses = []
    for row, label in zip(scores[1::2], labels[1::2], strict=True):
        inside = torch.sigmoid((row - threshold) / 0.5)
        by_class = 3 * (1 - inside[label]) + 0.25 * inside[CONFLICTS[label]].sum()
        losses.append(by_class + 0.7 * (inside.sum() - 1).clamp(min=0))
    yield {
        "conformal": (torch.stack(losses).mean() + 1e-8).log(),
        **{term: 0.4 * loss for term, loss in supervised(method.network, batches).items()},
    }


def test_the_step_follows_the_formulas():
    sets = {"alpha": 0.4, "dispersion": 0.3, "sigmoid_temperature": 0.5, "free_size": 1}
    weights = {"size_weight": 0.7, "coverage_weight": 3, "conflict_weight": 0.25}
    task = replace(blob_task(), conflicts=CONFLICTS)
    run = prepared("conftr", task, cross_entropy_weight=0.4, **sets, **weights)
    assert_follows(*run, transcription, range(2))


def test_a_conflict_weight_without_conflicts_is_refused():
    with pytest.raises(InputError, match="no classes conflict"):
        prepared("conftr", conflict_weight=0.25)


@pytest.mark.parametrize("size", [1, 2, 3, 7, 16, 33, 65])
def test_smooth_sorting_keeps_the_sum_and_tends_to_the_exact_sort(size):
    torch.manual_seed(size)
    for _ in range(10):
        scores = torch.randn(size, dtype=torch.float64)
        assert_close(conftr.smooth_sort(scores, 0.5).sum(), scores.sum())
        assert_close(conftr.smooth_sort(scores, 1e-9), scores.sort().values)


def test_the_threshold_is_in_the_lower_tail_and_has_the_true_gradient():
    torch.manual_seed(0)
    scores = torch.randperm(101).double() / 100
    # Position 0.1 · (1 + 1/101) · 100 = 10.1 lies between the scores 0.10 and 0.11.
    assert conftr.conformity_threshold(scores, 0.1, 1e-6).item() == pytest.approx(0.105)
    few = torch.rand(9, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda s: conftr.conformity_threshold(s, 0.2, 0.1), few)


def test_smooth_sets_tend_to_the_labels_above_the_threshold():
    scores = torch.tensor([[0.5, 0.3, 0.2], [0.9, 0.06, 0.04]]).log()
    sets = conftr.memberships(scores, torch.tensor(0.25).log(), 1e-3)
    assert sets.tolist() == [[1, 1, 0], [1, 0, 0]]
    assert (conftr.size_loss(sets, 0), conftr.size_loss(sets, 1)) == (1.5, 0.5)
    assert conftr.size_loss(sets, 2) == 0
