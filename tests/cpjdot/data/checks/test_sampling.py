import numpy as np
import pytest
from sklearn.linear_model import Ridge
from sklearn.preprocessing import scale

from cpjdot.data.checks import two_sample
from cpjdot.data.domain import Domain, Domains, texts
from cpjdot.data.load import split_task
from cpjdot.settings import Settings


def caveats(labels, features, groups=None, splits=None):
    ids = texts(f"{row:04d}" for row in range(len(labels)))
    groups, splits = (None if column is None else texts(column) for column in (groups, splits))
    target = Domain("t", ids, texts(labels), groups, splits, features=np.float32(features))
    classes = tuple(sorted(set(labels) - {None}))
    source = Domain("s", texts(classes), texts(classes), features=target.features[: len(classes)])
    return " ".join(split_task(Domains(classes, source, target), Settings()).caveats)


def noise(rows, seed=0):
    return np.random.default_rng(seed).normal(size=(rows, 6))


@pytest.mark.parametrize(
    ("counts", "is_chosen"),
    [((30, 30), True), ((20, 20, 20, 20, 7), True), ((31, 29), False), ((25, 25, 10), False)],
)
def test_equal_counts_by_class_beside_a_pool(counts, is_chosen):
    labels = [name for name, count in zip("abcde", counts, strict=False) for _ in range(count)]
    found = caveats([*labels, *[None] * 50], noise(len(labels) + 50))
    assert (f"{counts[0]} of each class" in found) == is_chosen
    assert not caveats(labels, noise(len(labels)))  # the pool is then drawn from them


@pytest.mark.parametrize("change", [lambda x: x + 0.7, lambda x: x * 0.4])
def test_labelled_rows_from_another_population_are_told_apart(change):
    labels, features = [*"aab" * 25, *[None] * 200], noise(275)
    assert not caveats(labels, features)
    features[:75] = change(features[:75])
    assert "tells them apart (p = 0.001)" in caveats(labels, features)


def test_a_given_heldout_part_is_compared_with_the_rest():
    splits, features = ["test"] * 60 + ["train"] * 400, noise(460)
    assert not caveats("ab" * 230, features, splits=splits)
    assert "30 of each" in caveats("ab" * 30 + "aaab" * 100, features, splits=splits)
    features[:60] += 1
    assert "held-out samples do not look" in caveats("ab" * 230, features, splits=splits)


def test_a_patients_rows_are_noticed_unless_their_group_is_known():
    labels, patients = [*"aab" * 20, *[None] * 240], np.arange(300) // 2
    tables = [noise(150, seed)[patients] + 0.2 * noise(300, seed + 1000) for seed in range(20)]
    assert all("related groups" in caveats(labels, table) for table in tables)
    assert sum("related groups" in caveats(labels, t, map(str, patients)) for t in tables) <= 2


def hand_picked(seed, keep):
    """The caveats of 100 labels that `keep` picks. One of 100 columns tells of the class."""
    generator = np.random.default_rng(seed)
    is_sick, features = generator.random(1600) < 0.42, generator.normal(size=(1600, 100))
    features[:, 0] += 2 * is_sick
    labels = np.where(is_sick, "sick", "well").astype(object)
    picked = 800 + np.flatnonzero(keep(is_sick, features, generator)[800:])[:100]
    labels[400:800], rows = None, [*range(400, 800), *picked]
    source, target = (
        Domain("d", texts(map(str, own)), labels[own], features=np.float32(features[own]))
        for own in (np.arange(400), rows)
    )
    return " ".join(split_task(Domains(("sick", "well"), source, target), Settings()).caveats)


def test_labels_picked_by_class_are_noticed_and_not_called_related():
    def mostly_sick(is_sick, _, generator):  # 80%
        return is_sick | (generator.random(len(is_sick)) < 0.18)

    found = [hand_picked(seed, mostly_sick) for seed in range(20)]
    assert sum("another mix of classes" in text for text in found) >= 15
    assert sum("tells them apart" in text for text in found) <= 5
    assert sum("related groups" in text for text in found) <= 2


def test_labels_of_only_the_clear_cases_are_noticed():
    found = [
        hand_picked(seed, lambda _, rows, __: abs(rows[:, 0] - 0.84) > 1.6) for seed in range(9)
    ]
    assert sum("easier or harder" in text for text in found) >= 7


@pytest.mark.parametrize("kind", ["continuous", "yes or no"])
@pytest.mark.parametrize(
    ("test", "rate"),
    [
        (two_sample.are_related, "RELATED_RATE"),
        (two_sample.differ_in_classes, "CLASS_MIX_RATE"),
        (two_sample.differ_in_clearness, "CLEARNESS_RATE"),
        (two_sample.differ_in_features, "ENERGY_RATE"),
    ],
)
def test_false_alarms_keep_their_rate(monkeypatch, kind, test, rate):
    monkeypatch.setattr(two_sample, "SHUFFLES", 19)
    monkeypatch.setattr(two_sample, rate, 0.1)  # so that it can be measured
    generator = np.random.default_rng(0)
    tables = generator.normal(size=(400, 60, 4))
    tables = tables if kind == "continuous" else np.float32(tables > 0.8)
    alarms = np.mean([test(table, 20, generator) for table in tables])
    # Within three standard errors. Ties only make a test more careful.
    assert (0.055 if kind == "continuous" else 0) <= alarms <= 0.145


def test_wide_and_tall_sources_get_ridge_regressions_scores():
    for rows in (4, 40):
        source, labels, new = noise(rows), np.arange(rows) % 3, noise(9, 1)
        ridge = Ridge(alpha=rows).fit(scale(source), np.eye(3)[labels])
        scores = two_sample.source_scores(source, labels, new)
        np.testing.assert_allclose(scores, ridge.predict(scale(new)) - ridge.intercept_, atol=1e-5)
