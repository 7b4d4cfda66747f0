import pytest
import torch
from torch.nn.utils import parameters_to_vector
from torch.testing import assert_close

from cpjdot.errors import InputError
from tests.cpjdot.methods.baselines.formulas import beta, ce, p
from tests.cpjdot.methods.stepping import prepared, small_settings
from tests.cpjdot.methods.transcribed import assert_follows


def mixup(student, share, first, second, selected):
    """M(h; a, b) over the selected rows, where a and b are each (inputs, labels)."""
    mixed = p(student, share * first[0] + (1 - share) * second[0])
    return (share * ce(mixed, first[1]) + (1 - share) * ce(mixed, second[1]))[selected].mean()


def test_the_step_follows_the_formulas():
    selections = []

    def transcription(method, batches, step):
        f, g, pool = method.network, method.partner, batches["pool"].inputs
        source, shots = ((batches[k].inputs, batches[k].labels) for k in ("source", "labeled"))
        if step < 3:
            yield {"source": ce(p(f, source[0]), source[1]).mean()}
        elif step < 5:
            if step == 3:
                assert_close(g.state_dict(), f.state_dict(), rtol=0, atol=0)
            before = parameters_to_vector(f.parameters())
            yield {"shots": ce(p(g, shots[0]), shots[1]).mean()}
            assert torch.equal(parameters_to_vector(f.parameters()), before)
        else:
            (sure_f, by_f), (sure_g, by_g), share = p(f, pool).max(1), p(g, pool).max(1), beta(3.0)
            selections.append(
                (
                    (sure_f >= 0.7) != (sure_g >= 0.7),
                    (by_f != by_g) & (sure_f >= 0.7) & (sure_g >= 0.7),
                )
            )
            yield {
                "shots": ce(p(f, shots[0]), shots[1]).mean(),
                "shots_mixup": mixup(f, share, shots, (pool, by_g), sure_g >= 0.7),
                "source": ce(p(g, source[0]), source[1]).mean(),
                "source_mixup": mixup(g, share, (pool, by_f), source, sure_f >= 0.7),
            }

    stages = {"source_fraction": 0.15, "shots_fraction": 0.1}
    method, optimizer = prepared("decota", confidence=0.7, mixup_concentration=3, **stages)
    assert_follows(method, optimizer, transcription, range(9))
    # Unless the networks differ in whom they select and in what they say, a swap would pass.
    assert all(torch.cat(differences).any() for differences in zip(*selections, strict=True))
    assert [method.schedule_step(step) for step in (2, 3, 4, 5, 19)] == [2, 0, 1, 0, 14]

    inputs = torch.randn(5, 12)
    assert_close(
        p(method.model(), inputs), (p(method.network, inputs) + p(method.partner, inputs)) / 2
    )


def test_pretraining_cannot_take_every_step():
    with pytest.raises(InputError, match="no steps for co-training"):
        small_settings("decota", source_fraction=0.6, shots_fraction=0.4)
