from dataclasses import replace

import pytest
import torch
from torch.nn import functional as F
from torch.nn.utils import parameters_to_vector
from torch.testing import assert_close

from cpjdot.errors import InputError
from cpjdot.methods.baselines.decota import student_losses
from cpjdot.methods.baselines.losses import mixing_share
from cpjdot.training.loop import run_steps
from tests.cpjdot.methods.stepping import batches_at, gradients, losses_at, prepared, small_settings

STAGES = {"source_fraction": 0.25, "shots_fraction": 0.25}
CO_TRAINING = 10


def pretrained(**options):
    method, optimizer = prepared("decota", **STAGES, **options)
    list(run_steps(method, optimizer, range(CO_TRAINING)))
    return method


def test_the_partner_is_the_source_network_fine_tuned_on_the_shots():
    method, optimizer = prepared("decota", **STAGES)
    assert all(set(v) == {"loss/source"} for v in run_steps(method, optimizer, range(5)))
    source_weights = parameters_to_vector(method.network.parameters())

    losses_at(method, 5)
    assert torch.equal(parameters_to_vector(method.partner.parameters()), source_weights)
    assert all(set(v) == {"loss/shots"} for v in run_steps(method, optimizer, range(5, 10)))
    assert torch.equal(parameters_to_vector(method.network.parameters()), source_weights)
    assert not torch.equal(parameters_to_vector(method.partner.parameters()), source_weights)
    assert [method.schedule_step(step) for step in (4, 5, 9, 10, 19)] == [4, 0, 4, 0, 9]


@pytest.mark.parametrize(
    ("changed", "blind", "seeing"),
    [("source", "network", "partner"), ("labeled", "partner", "network")],
)
def test_each_network_sees_only_its_own_labels(changed, blind, seeing):
    method = pretrained(confidence=0)
    batches = batches_at(method, CO_TRAINING)
    other = replace(batches[changed], labels=batches[changed].labels.roll(1))

    def total(batches):
        torch.manual_seed(1)
        return sum(losses_at(method, CO_TRAINING, batches).values())

    before, after = total(batches), total({**batches, changed: other})
    blind, seeing = getattr(method, blind), getattr(method, seeing)
    assert torch.equal(gradients(before, blind), gradients(after, blind))
    assert not torch.equal(gradients(before, seeing), gradients(after, seeing))


def test_each_network_learns_the_others_labels_and_sends_it_no_gradient():
    method = pretrained(confidence=0)
    method.partner.head.weight.data = method.partner.head.weight.data.roll(1, 0)
    batches = batches_at(method, CO_TRAINING)
    pool = batches["pool"].inputs
    torch.manual_seed(1)
    share = mixing_share(method.options.mixup_concentration)
    torch.manual_seed(1)
    losses = losses_at(method, CO_TRAINING, batches)

    for term, student, teacher, batch, own in [
        ("shots_mixup", method.network, method.partner, batches["labeled"], share),
        ("source_mixup", method.partner, method.network, batches["source"], 1 - share),
    ]:
        soft = own * F.one_hot(batch.labels, 4) + (1 - own) * F.one_hot(teacher(pool).argmax(1), 4)
        logits = student(own * batch.inputs + (1 - own) * pool)
        assert_close(losses[term], F.cross_entropy(logits, soft))
        assert not gradients(losses[term], teacher).any()


def test_mixup_is_averaged_over_the_selected_samples_only():
    method = pretrained()
    batches = batches_at(method, CO_TRAINING)
    pool, labels = batches["pool"].inputs, torch.arange(8) % 4

    def mixup(selected):
        taught = (labels, torch.arange(8) < selected)
        return student_losses(method.network, batches["labeled"], pool, taught, 0.0)[1]

    assert mixup(0) == 0
    assert_close(mixup(3), F.cross_entropy(method.network(pool[:3]), labels[:3]))


def test_the_prediction_is_the_mean_of_both_networks():
    method, inputs = pretrained(), torch.randn(5, 12)
    mean = (method.network(inputs).softmax(1) + method.partner(inputs).softmax(1)) / 2
    assert_close(method.model()(inputs).softmax(1), mean)


def test_pretraining_cannot_take_every_step():
    with pytest.raises(InputError, match="no steps for co-training"):
        small_settings("decota", source_fraction=0.6, shots_fraction=0.4)
