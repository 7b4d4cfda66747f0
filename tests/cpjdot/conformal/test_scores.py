import numpy as np
import pytest
import torch

from cpjdot.conformal.scores import aps, score_matrix
from cpjdot.errors import InputError
from cpjdot.settings.evaluation import EvalSettings
from tests.cpjdot.conformal.simulated import halves

# Not in order, and the order is not its own inverse, so a wrong unsorting shows.
P = torch.tensor([[0.3, 0.2, 0.5]], dtype=torch.float64)


@pytest.mark.parametrize(
    ("settings", "uniform", "expected"),
    [
        ({"score": "hps"}, 0.5, [0.7, 0.8, 0.5]),
        ({"score": "aps"}, 1.0, [0.8, 1.0, 0.5]),
        ({"score": "aps"}, 0.5, [0.65, 0.9, 0.25]),
        ({"score": "aps", "randomized": False}, 0.5, [0.8, 1.0, 0.5]),
        ({"score": "raps", "raps_penalty": 0.1}, 1.0, [0.9, 1.2, 0.5]),
        ({"score": "raps", "raps_penalty": 0.1, "raps_free_ranks": 2}, 0.5, [0.65, 1.0, 0.25]),
        ({"score": "raps", "raps_penalty": 0}, 0.5, [0.65, 0.9, 0.25]),
        ({"score": "saps"}, 1.0, [0.7, 0.9, 0.5]),
        ({"score": "saps"}, 0.5, [0.6, 0.8, 0.25]),
        ({"score": "hps", "conflict_penalty": 2}, 1.0, [0.7 + 0.4, 0.8 + 1.6, 0.5 + 0.4]),
    ],
)
def test_worked_values(settings, uniform, expected):
    scores = score_matrix(P, EvalSettings(**settings), uniform, halves(3))
    assert scores[0].tolist() == pytest.approx(expected, abs=1e-12)


def test_equally_likely_classes_rank_by_column():
    assert aps(torch.full((1, 4), 0.25))[0].tolist() == [0.25, 0.5, 0.75, 1.0]


def test_impossible_classes_score_exactly_one_in_every_row():
    probabilities = np.zeros((200, 9))
    probabilities[:, :7] = np.random.default_rng(0).dirichlet(np.ones(7), 200)
    assert (aps(torch.from_numpy(probabilities), 0.3)[:, 7:] == 1).all()


@pytest.mark.parametrize("score", ["hps", "aps", "raps", "saps"])
def test_gradients_match_finite_differences(score):
    logits = torch.tensor([[0.1, 1.2, -0.7], [2.0, 0.3, 0.9]], dtype=torch.float64)
    settings = EvalSettings(score=score, conflict_penalty=0.5)
    assert torch.autograd.gradcheck(
        lambda z: score_matrix(z.softmax(1), settings, 0.4, halves(3)), logits.requires_grad_()
    )


def test_conflict_penalty_needs_conflicts():
    with pytest.raises(InputError, match=r"data\.class_groups"):
        score_matrix(P, EvalSettings(conflict_penalty=1), 1.0)
