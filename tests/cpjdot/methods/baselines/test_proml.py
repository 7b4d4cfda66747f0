import pytest
import torch
from torch.nn import functional as F
from torch.nn.utils import parameters_to_vector
from torch.testing import assert_close

from cpjdot.methods.baselines import proml
from cpjdot.training.loop import run_steps
from tests.cpjdot.methods.baselines.formulas import (
    CLASSES,
    ce,
    p,
    some_but_not_all,
    supervised,
    unbalanced_plan,
)
from tests.cpjdot.methods.stepping import prepared
from tests.cpjdot.methods.transcribed import assert_follows


def phi(first, second):
    r = first.T @ second
    shares = [r[k, k] / r[k].sum() + r[k, k] / r[:, k].sum() for k in range(CLASSES)]
    return 1 - sum(shares) / (2 * CLASSES)


def test_the_step_follows_the_formulas():
    """With a warm-up of 10 steps, momentum starts at step 2 and the pool joins in at step 7."""
    prototypes = torch.zeros(CLASSES, 16)

    def transcription(method, batches, step):
        network, source, shots = method.network, batches["source"], batches["labeled"]
        views = batches["pool"].views
        weak, strong = (p(network, view) for view in views)
        e_source, e_shots, e_weak, e_strong = (
            F.normalize(network.embed(inputs)) for inputs in (source.inputs, shots.inputs, *views)
        )
        confidence, guess = weak.max(1)
        sharp = [F.normalize(view ** (1 / 0.5), p=1) for view in (weak, strong)]
        terms = supervised(network, batches) | {
            "pseudo_label": 2 * ((confidence >= 0.9) * ce(strong, guess)).mean(),
            "batch": 2 * 0.3 * phi(*sharp),
        }
        voters = list(zip(e_shots, shots.labels, strict=True))
        if step > 6:
            voters += [(e_weak[j], guess[j]) for j in range(16) if confidence[j] >= 0.9]
        if step > 10:
            sent = unbalanced_plan(1 - prototypes @ e_weak.T, 1, 1).argmax(0)
            r_source, r_weak, r_strong = (
                (e @ prototypes.T / 0.2).softmax(1) for e in (e_source, e_weak, e_strong)
            )
            terms |= {
                "intra_domain": 2 * 0.7 * (1 - (prototypes[sent] * e_strong).sum(1)).mean(),
                "inter_domain": 2 * 0.7 * ce(r_source, source.labels).mean(),
                "prototype_batch": 2 * 0.3 * phi(r_weak, r_strong),
            }
            voters += [(e_weak[j], sent[j]) for j in range(16) if 0.6 <= confidence[j] < 0.9]
        yield terms

        momentum = 0.8 if step >= 2 else 0
        for k in {int(label) for _, label in voters}:
            mean = torch.stack([e.detach() for e, label in voters if label == k]).mean(0)
            prototypes[k] = F.normalize(momentum * prototypes[k] + (1 - momentum) * mean, dim=0)
        assert_close(method.prototypes, prototypes)

    thresholds = {"confidence": 0.9, "transport_confidence": 0.6, "warmup_fraction": 0.5}
    weights = {"batch_weight": 0.3, "prototype_weight": 0.7, "prototype_momentum": 0.8}
    temperatures = {"prototype_temperature": 0.2, "sharpening_temperature": 0.5}
    run = prepared("proml", **thresholds, **weights, **temperatures)
    assert some_but_not_all(assert_follows(*run, transcription, range(14)))


def test_batch_alignment_is_finite_when_a_class_is_absent():
    first = torch.eye(4)[:3].requires_grad_()
    loss = proml.batch_alignment_loss(first, first)
    assert loss == 1 / 4
    assert torch.autograd.grad(loss, first)[0].isfinite().all()


def test_transport_labels_favour_a_prototype_that_would_otherwise_go_unused():
    similarities = torch.tensor([[1.0, -1.0], [1.0, -1.0], [1.0, -1.0], [0.5, 0.4]])
    assert proml.transport_labels(similarities).tolist() == [0, 0, 0, 1]


def test_prototypes_keep_unit_length_and_absent_classes_do_not_move():
    prototypes = torch.tensor([[1.0, 0.0], [0.0, 1.0], [0.6, 0.8]])
    directions = torch.tensor([[0.0, 1.0], [0.0, 1.0], [-1.0, 0.0], [1.0, 0.0]])
    counted = torch.tensor([True, True, False, False])
    moved = proml.moved_prototypes(
        prototypes, directions, torch.tensor([0, 0, 0, 1]), counted, 0.75
    )
    assert_close(moved[0], torch.tensor([3.0, 1.0]) / 10**0.5)
    assert torch.equal(moved[1:], prototypes[1:])


@pytest.mark.parametrize(("step", "decay"), [(0, 0), (9, 0.5), (5000, 0.99)])
def test_the_exported_model_is_the_moving_average(step, decay):
    method, optimizer = prepared("proml")
    before = parameters_to_vector(method.model().parameters())
    list(run_steps(method, optimizer, range(step, step + 1)))
    expected = decay * before + (1 - decay) * parameters_to_vector(method.network.parameters())
    assert_close(parameters_to_vector(method.model().parameters()), expected)
