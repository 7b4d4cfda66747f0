import numpy as np
import pytest
from scipy.special import softmax

from cpjdot.conformal.calibration import class_thresholds, shortage_notice, split_thresholds
from cpjdot.conformal.ranks import Ranks
from cpjdot.conformal.strata import strata_of
from cpjdot.errors import InputError
from cpjdot.settings.evaluation import EvalSettings

CLASSES = ("nv", "mel", "bcc", "bkl", "akiec")
GROUPS = {"benign": ["nv", "bkl"], "malignant": ["mel", "bcc", "akiec"]}


def strata(protect, classes=CLASSES, **more):
    return strata_of(EvalSettings(protect=protect, **more), classes, GROUPS)


@pytest.mark.parametrize(
    ("protect", "of_class", "alphas", "extra"),
    [
        ("MEL", [0, 1, 0, 0, 0], [0.1, 0.1], ["mel"]),
        ("mel:95%, bcc", [0, 1, 2, 0, 0], [0.1, 0.05, 0.1], ["mel", "bcc"]),
        ({"mel": 0.99, "bcc": None}, [0, 1, 2, 0, 0], [0.1, 0.01, 0.1], ["mel", "bcc"]),
        (["malignant=95"], [0, 1, 1, 0, 1], [0.1, 0.05], []),
        # A group's level binds its members too, and no level may undercut the overall one.
        (["mel:80%", "malignant:0.95"], [0, 1, 2, 0, 2], [0.1, 0.05, 0.05], ["mel"]),
        (["mel:80%"], [0, 1, 0, 0, 0], [0.1, 0.1], ["mel"]),
    ],
)
def test_protected_classes_get_strata_and_levels_of_their_own(protect, of_class, alphas, extra):
    found = strata(protect)
    assert (found.of_class.tolist(), found.alphas(0.1)) == (of_class, alphas)
    assert np.array(CLASSES)[found.takes_extra_cases].tolist() == extra
    assert set(found.alphas(0.001)) == {0.001}


def test_protection_divides_the_strata_of_the_calibration():
    assert strata("mel").names == ("the other classes", "mel")
    assert strata("malignant").names == ("the other classes", "malignant")
    assert strata("mel", calibration="class_group").names == ("benign", "mel", "bcc + akiec")
    assert strata("mel:95%", calibration="class").alphas(0.1) == [0.1, 0.05, 0.1, 0.1, 0.1]


def test_names_keep_their_commas_colons_and_numbers():
    classes = ("0", "1", "grade:4", "mole, atypical")
    assert strata([1, "grade:4", "mole, atypical:95%"], classes).alphas(0.1) == [0.1] * 3 + [0.05]


@pytest.mark.parametrize(
    ("protect", "words"),
    [
        ("melanoma", "no class or class group has that name. The classes are nv, mel"),
        ("mel:0.05", "the coverage to guarantee"),
        ("mel:100%", "the coverage to guarantee"),
    ],
)
def test_mistakes_are_explained(protect, words):
    with pytest.raises(InputError, match=words):
        strata(protect)


def test_the_notice_counts_the_missing_cases():
    notice = shortage_notice(np.array([97, 3]), strata("mel:95%"), 0.1)
    assert "takes 19 labelled cases" in notice
    assert "add 16 more" in notice
    assert "about 534 more random labels" in notice
    assert shortage_notice(np.array([9, 19]), strata("mel:95%"), 0.1) is None
    assert "of the other classes, and there are 8" in shortage_notice(
        np.array([8, 19]), strata("mel"), 0.1
    )


def test_thresholds_and_ranks_use_each_stratums_own_level():
    labels, own = np.repeat([0, 1], 19), np.tile(np.arange(1.0, 20), 2)
    found = strata("mel:95%")
    thresholds = class_thresholds(own, labels, found, 0.2)
    assert thresholds.tolist() == [16, 19, 16, 16, 16]
    every_row = np.ones((1, 38), dtype=bool)
    assert np.array_equal(split_thresholds(own, labels, found, [0.2], every_row)[0, 0], thresholds)
    scores = np.tile(np.arange(21.0)[:, None], 5)
    ranks = Ranks.among(scores, scores, own, found.rows_of(labels))
    sets = ranks.sets(found.class_alphas(0.2), never_empty=False)
    assert np.array_equal(sets, scores <= thresholds)


@pytest.mark.parametrize(
    ("protect", "extra", "holds"),
    [((), 0, (False, True)), ("mel", 0, (True, True)), ("mel", 60, (True, True))],
)
def test_a_rare_class_and_all_classes_are_covered_with_or_without_extra_cases(
    protect, extra, holds
):
    generator, found = np.random.default_rng(0), strata(protect, CLASSES[:3])
    shares = np.array([0.7, 0.15, 0.15])

    def draw(labels):
        logits = generator.normal(size=(len(labels), 3)) + np.eye(3)[labels] + np.log(shares)
        return -softmax(logits, axis=1)

    def covered():
        labels = np.append(generator.choice(3, 100, p=shares), np.ones(extra, dtype=int))
        thresholds = class_thresholds(
            draw(labels)[np.arange(len(labels)), labels], labels, found, 0.2
        )
        new = np.arange(300) % 3
        return (draw(new)[np.arange(300), new] <= thresholds[new]).reshape(-1, 3).mean(0)

    # One draw strays by at most 0.11, so the mean of 500 by 0.005.
    by_class = np.mean([covered() for _ in range(500)], axis=0)
    assert (0.785 < by_class[1] < 0.85, 0.79 < by_class @ shares < 0.825) == holds
