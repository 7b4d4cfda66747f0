from collections import Counter
from itertools import combinations

import numpy as np
import pytest

from cpjdot.data.domain import Domain, texts
from cpjdot.data.splitting.few_shot import split_target
from cpjdot.errors import InputError
from cpjdot.settings.data import DataSettings
from tests.generated import notice


def domain(labels, groups=None, splits=None):
    ids = texts(f"{row:04d}" for row in range(len(labels)))
    groups, splits = (None if column is None else texts(column) for column in (groups, splits))
    return Domain("target", ids, texts(labels), groups, splits)


def split(target, seed=0, **data):
    return split_target(target, DataSettings(**data), seed=seed)


def sizes(result):
    return [len(rows) for rows in result.rows.values()]


def test_the_default_shares():
    target = domain("ab" * 103)
    result = split(target)
    assert sizes(result) == [6, 100, 30, 70]
    assert Counter(target.labels[result.rows["labeled"]]) == {"a": 3, "b": 3}
    assert sorted(row for rows in result.rows.values() for row in rows) == list(range(206))
    assert split(target) == result
    assert split(target, seed=1).rows["heldout"] != result.rows["heldout"]
    assert split(target, seed=1, split_seed=0) == result


def test_no_label_is_hidden_if_the_target_brings_a_pool():
    result = split(domain([*"ab" * 53, *[None] * 9]))
    assert sizes(result) == [6, 9, 30, 70]
    assert result.rows["unlabeled"] == list(range(106, 115))


def test_samples_that_are_only_marked_as_labelled_or_not_are_split_as_usual():
    labels = [*"ab" * 53, *[None] * 9]
    marked = domain(labels, splits=["labeled"] * 106 + ["unlabeled"] * 9)
    assert split(marked) == split(domain(labels))


def test_a_pinned_heldout_seed_fixes_only_the_heldout_rows():
    target = domain("aab" * 40, groups=[f"g{row // 2}" for row in range(120)])
    first, *others = (split(target, seed, heldout_seed=5).rows for seed in range(6))
    for rows in others:
        assert rows["heldout"] == first["heldout"]
        assert all(rows[part] != first[part] for part in ("labeled", "unlabeled", "validation"))
    assert (
        split(target, heldout_seed=5, validation_fraction=0.3).rows["heldout"] == first["heldout"]
    )


def test_heldout_rows_are_drawn_at_random_and_not_by_class():
    target = domain("a" * 153 + "b" * 53)
    draws = np.zeros((300, 206), dtype=bool)
    for seed, drawn in enumerate(draws):
        drawn[split(target, seed).rows["heldout"]] = True
    # Hypergeometric: 70 of 200, of which 50 are b. By class, the variance would be 0.
    of_b = draws[:, 153:].sum(1)
    assert of_b.mean() == pytest.approx(17.5, abs=0.8)
    assert of_b.var() == pytest.approx(70 * 0.25 * 0.75 * 130 / 199, rel=0.3)
    assert draws.mean(0) == pytest.approx(70 / 206, abs=0.12)


@pytest.mark.parametrize("seed", range(20))
def test_groups_stay_whole_and_shots_stay_exact(seed):
    generator = np.random.default_rng(seed)
    labels = generator.choice(["a", "b", "c", None], 150, p=[0.55, 0.3, 0.05, 0.1])
    target = domain(labels, groups=map(str, generator.integers(60, size=150)))
    result = split(target, seed, shots=5)
    for first, second in combinations(result.rows.values(), 2):
        assert not set(target.groups[first]) & set(target.groups[second])
    outside = ~np.isin(target.groups, target.groups[result.rows["heldout"]])
    available = Counter(target.labels[target.has_label & outside])
    shots = Counter(target.labels[result.rows["labeled"]])
    assert shots == {name: min(count, 5) for name, count in available.items()}
    if left_out := 150 - sum(sizes(result)):
        assert notice(result, f"Left out {left_out} target sample")


def test_a_class_with_too_few_samples_gives_what_it_has():
    target = domain("a" * 60 + "bb")
    result = split(target, shots=10, heldout_draw="after_shots")
    assert Counter(target.labels[result.rows["labeled"]]) == {"a": 10, "b": 2}
    assert "b (2)" in notice(result, "for data.shots=10 training labels")
    assert notice(result, "Every sample of b is used to train")


def test_heldout_rows_ignore_the_labels_and_short_shots_are_reported():
    labels = np.array(list("a" * 188 + "b" * 12))
    pool = [None] * 5
    result = split(domain([*labels, *pool]), shots=10)
    shuffled = np.random.default_rng(0).permutation(labels)
    assert split(domain([*shuffled, *pool]), shots=10).rows["heldout"] == result.rows["heldout"]
    left = 12 - (labels[result.rows["heldout"]] == "b").sum()
    assert f"b ({left})" in notice(result, "for data.shots=10 training labels")


def test_a_rare_class_has_its_share_of_the_heldout_rows():
    target = domain("a" * 188 + "b" * 12)

    def share(draw):
        splits = (split(target, seed, shots=10, heldout_draw=draw) for seed in range(100))
        return np.mean([(target.labels[s.rows["heldout"]] == "b").mean() for s in splits])

    assert share("blind") == pytest.approx(12 / 200, abs=0.008)  # three standard errors
    assert share("after_shots") <= 2 / 63  # the two that are not kept back


def test_a_split_column_is_honoured():
    written = ["Labelled", "labeled", "unlabeled", "val", "validation", "Held-out", "test"]
    for seed in (0, 1):
        assert split(domain("abababa", splits=written), seed).rows == {
            "labeled": [0, 1],
            "unlabeled": [2],
            "validation": [3, 4],
            "heldout": [5, 6],
        }


def test_parts_that_a_split_column_omits_are_drawn_without_looking_at_the_others():
    written = ["heldout"] * 10 + ["train"] * 53 + [None] * 53
    result = split(domain("ab" * 58, splits=written))
    assert result.rows["heldout"] == list(range(10))
    assert sizes(result) == [6, 85, 15, 10]
    assert split(domain("b" * 10 + "ab" * 53, splits=written)) == result


@pytest.mark.parametrize(
    ("target", "message"),
    [
        (domain("ab", splits=["fold1", None]), "sample 0000 has the split 'fold1'"),
        (domain(["a", None], splits=[None, "heldout"]), "0001 has the split 'heldout', but no"),
        (domain("ab", ["p", "p"], ["labeled", "heldout"]), "group p in both labeled and heldout"),
        (domain("aab", splits=["labeled", "test", "test"]), "validation part needs"),
        (domain("ab" * 3), "lower data.shots"),
        (domain("ab" * 30, groups="pq" * 30), "groups of target divide into"),
    ],
)
def test_an_impossible_split_is_refused(target, message):
    with pytest.raises(InputError, match=message):
        split(target)
