import pytest
from torch.testing import assert_close

from cpjdot.errors import InputError
from cpjdot.settings.by_input import input_defaults
from tests.cpjdot.methods.stepping import losses_at, prepared, small_settings


@pytest.mark.parametrize("head", ["cosine", "linear"])
@pytest.mark.parametrize("name", ["mme", "cdac", "proml", "deepjdot", "jumbot", "conftr"])
def test_the_network_and_the_supervised_terms_are_those_of_st(name, head):
    expected = losses_at(prepared("st", head=head)[0], 0)
    losses = losses_at(prepared(name, head=head)[0], 0)
    assert_close({term: losses[term] for term in expected}, expected)


def test_auto_is_the_published_value_on_images_and_another_on_features():
    options = small_settings("cdac").method
    assert options.warmup_fraction == "auto"
    assert input_defaults(options, images=True)["warmup_fraction"] == 0
    assert prepared("cdac")[0].options.warmup_fraction == 0.25


def test_a_given_value_is_checked_and_kept():
    assert prepared("cdac", warmup_fraction=0.1)[0].options.warmup_fraction == 0.1
    with pytest.raises(InputError, match=r"method\.warmup_fraction cannot be 2: .* less than 1"):
        small_settings("cdac", warmup_fraction=2)
