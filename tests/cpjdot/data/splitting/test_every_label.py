import numpy as np
import pytest

from cpjdot.data.groups.copies import could_be_chance
from cpjdot.data.load import load_task
from cpjdot.data.splitting.every_label import divide_labels
from cpjdot.errors import InputError
from cpjdot.settings.evaluation import EvalSettings
from cpjdot.settings.loading import load_settings
from tests.generated import notice, write_features

PARTS = ("labeled", "validation", "heldout", "unlabeled")


@pytest.fixture
def split(tmp_path):
    source = write_features(tmp_path / "source.csv", ["a", "b", "c"] * 5)

    def split(labels, changes=None, **columns):
        target = write_features(tmp_path / "target.csv", labels, **columns)
        paths = {"data.source": str(source), "data.target": str(target)}
        return load_task(load_settings("auto", paths | (changes or {})))

    return split


def sizes(task):
    return [len(task.part(part)) for part in PARTS]


def test_few_labels_all_calibrate_and_none_is_hidden(split):
    assert sizes(split(["a", "b", "a", None, None] * 20)) == [0, 60, 0, 40]


def test_many_labels_calibrate_a_thousand_and_train_the_rest(split):
    assert sizes(split(["a", "b", "a"] * 800)) == [1400, 1000, 0, 0]


def test_a_confidence_shares_the_labels_out(split):
    assert sizes(split(["a", "b"] * 50, {"eval.confidence": 0.9})) == [50, 50, 0, 0]


def test_no_draw_looks_at_a_label(split):
    labels = np.random.default_rng(0).choice(["a", "b", "c"], (2, 200), p=[0.9, 0.07, 0.03])
    one, other = (split(own.tolist(), {"data.labels": 30}) for own in labels)
    assert sizes(one) == [0, 30, 70, 100]
    for part in PARTS:
        assert one.part(part).ids.tolist() == other.part(part).ids.tolist()
    assert len({name for part in PARTS for name in one.part(part).ids}) == 200
    assert (one.unlabeled.labels == -1).all()


def test_a_calibrating_group_gives_one_row_and_trains_with_no_other(split):
    task = split(["a", "b", "a", None] * 60, group=[f"p{row // 4}" for row in range(240)])
    assert sizes(task) == [90, 30, 0, 30]
    assert len(set(task.validation.groups)) == 30
    assert set(task.validation.groups).isdisjoint([*task.labeled.groups, *task.unlabeled.groups])
    assert notice(task, "Left out 90 target samples")


def test_rows_that_somebody_chose_only_train(split):
    task = split(["a", "b"] * 20, split=["labeled"] * 6 + [None] * 34)
    assert sizes(task) == [6, 34, 0, 0]
    assert sizes(split(["a", "b"] * 20, split=["labeled"] * 40)) == [0, 40, 0, 0]


def test_rows_that_the_source_has_too_do_not_calibrate(tmp_path):
    features, labels = np.random.default_rng(0).normal(size=(50, 4)), np.arange(50) % 2
    np.savez(tmp_path / "source", features=features[:20], labels=labels[:20])
    np.savez(tmp_path / "target", features=features[12:], labels=labels[12:])
    paths = {f"data.{name}": str(tmp_path / f"{name}.npz") for name in ("source", "target")}
    task = load_task(load_settings("auto", paths))
    assert sizes(task) == [8, 30, 0, 0]
    np.testing.assert_allclose(np.sort(task.labeled.features, 0), np.sort(features[12:20], 0), 1e-6)


def test_copies_count_once_beside_a_category_but_blank_records_keep_their_weight(split):
    x, y = np.random.default_rng(0).random((2, 40)).repeat(2, axis=1)
    wards = [f"ward {row // 2 % 3}" for row in range(80)]
    twice = split(["a", "a", "b", "b"] * 20, x=x, y=y)
    assert sizes(twice) == [0, 40, 0, 0]
    columns = np.column_stack([x, y, np.eye(3)[[int(ward[-1]) for ward in wards]]])
    assert not could_be_chance(columns.astype(np.float32))
    x, y = np.random.default_rng(1).random((2, 80)) * (np.arange(80) >= 24)
    assert sizes(split(["a", "b"] * 40, x=x, y=y)) == [0, 80, 0, 0]


def test_a_class_that_the_source_lacks_is_a_caveat(split):
    assert "classes that the source lacks: d (10)" in split(["a", "b", "a", "d"] * 10).caveats[0]


def test_labels_chosen_by_class_are_a_caveat(split):
    assert "as if chosen by class" in split(["a", "b", "c", None] * 20).caveats[0]


@pytest.mark.parametrize(
    ("labels", "changes", "words"),
    [
        (["a", None] * 20, {"data.labels": 5}, "has 20 unlabelled samples"),
        (["a", "b"] * 20, {"data.labels": 27}, "Give at most 26"),
        (["a", "b"] * 20, {"data.shots": 5}, "data.shots belongs to the few-shot methods"),
        (["a", "b"] * 20, {"eval.score": "aps"}, "scores by hps or pas"),
        (["a", "b"] * 20, {"data.labels": 9, "method.name": "st"}, "budget for --config auto"),
    ],
)
def test_refusals(split, labels, changes, words):
    with pytest.raises(InputError, match=words):
        split(labels, changes)


@pytest.mark.parametrize(("protect", "calibrating"), [((), 1000), ("mel", 3000)])
def test_more_labels_calibrate_for_the_sake_of_a_protected_class(protect, calibrating):
    groups = [[row] for row in range(6000)]
    assert len(divide_labels(groups, 2, EvalSettings(protect=protect))[0]) == calibrating


def test_rows_with_the_same_answer_to_one_question_are_no_copies():
    assert could_be_chance(np.eye(2, dtype=np.float32)[[0, 1] * 20])
