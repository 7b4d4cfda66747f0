import numpy as np
import pytest
import torch
from torch.nn.utils import parameters_to_vector
from torch.testing import assert_close

from cpjdot.methods.baselines import proml
from cpjdot.training.loop import run_steps
from tests.cpjdot.methods.stepping import prepared


def test_batch_alignment_by_hand():
    one_hot, uniform = torch.eye(4).repeat(2, 1), torch.full((8, 4), 0.25)
    assert proml.batch_alignment_loss(one_hot, one_hot) == 0
    assert proml.batch_alignment_loss(uniform, uniform) == 1 - 1 / 4
    # R = [[0.9, 0.1], [0.4, 0.6]]: rows sum to 1 and 1, columns to 1.3 and 0.7.
    loss = proml.batch_alignment_loss(torch.eye(2), torch.tensor([[0.9, 0.1], [0.4, 0.6]]))
    assert loss.item() == pytest.approx(1 - (0.9 + 0.6 + 0.9 / 1.3 + 0.6 / 0.7) / 4)


def test_batch_alignment_is_finite_when_a_class_is_absent():
    first = torch.eye(4)[:3].requires_grad_()
    loss = proml.batch_alignment_loss(first, first)
    assert loss == 1 / 4
    assert torch.autograd.grad(loss, first)[0].isfinite().all()


def test_transport_labels_favour_a_prototype_that_would_otherwise_go_unused():
    similarities = torch.tensor([[1.0, -1.0], [1.0, -1.0], [1.0, -1.0], [0.5, 0.4]])
    assert proml.transport_labels(similarities).tolist() == [0, 0, 0, 1]


def test_intra_domain_loss_is_the_mean_cosine_distance():
    similarities = torch.tensor([[0.9, 0.1], [0.2, 0.5]])
    assert proml.intra_domain_loss(similarities, torch.tensor([0, 1])) == pytest.approx(0.3)


def test_prototypes_keep_unit_length_and_absent_classes_do_not_move():
    prototypes = torch.tensor([[1.0, 0.0], [0.0, 1.0], [0.6, 0.8]])
    directions = torch.tensor([[0.0, 1.0], [0.0, 1.0], [-1.0, 0.0], [1.0, 0.0]])
    counted = torch.tensor([True, True, False, False])
    moved = proml.moved_prototypes(
        prototypes, directions, torch.tensor([0, 0, 0, 1]), counted, 0.75
    )
    assert_close(moved[0], torch.tensor([3.0, 1.0]) / 10**0.5)
    assert torch.equal(moved[1:], prototypes[1:])


def test_prototype_losses_start_after_the_warm_up():
    method, optimizer = prepared("proml", warmup_fraction=0.25)
    steps = list(run_steps(method, optimizer, range(8)))
    for term in ("intra_domain", "inter_domain", "prototype_batch"):
        assert np.flatnonzero([f"loss/{term}" in values for values in steps]).tolist() == [6, 7]
    assert_close(method.prototypes.norm(dim=1), torch.ones(4))


@pytest.mark.parametrize(("step", "decay"), [(0, 0), (9, 0.5), (5000, 0.99)])
def test_the_exported_model_is_the_moving_average(step, decay):
    method, optimizer = prepared("proml")
    before = parameters_to_vector(method.model().parameters())
    list(run_steps(method, optimizer, range(step, step + 1)))
    expected = decay * before + (1 - decay) * parameters_to_vector(method.network.parameters())
    assert_close(parameters_to_vector(method.model().parameters()), expected)
