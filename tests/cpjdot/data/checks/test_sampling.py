import numpy as np
import pytest

from cpjdot.data.checks import sampling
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


def test_false_alarms_keep_their_rate_under_a_strong_patient_effect(monkeypatch):
    monkeypatch.setattr(sampling, "SHUFFLES", (4, 5))  # one in ten, so that it can be measured
    labels, patients = [*"aab" * 20, *[None] * 90], np.arange(150) // 5
    tables = [noise(30, seed)[patients] + 0.1 * noise(150, seed + 1000) for seed in range(200)]
    grouped = np.mean([bool(caveats(labels, table, map(str, patients))) for table in tables])
    assert grouped == pytest.approx(0.1, abs=0.065)  # three standard errors
    assert np.mean([bool(caveats(labels, table)) for table in tables[:20]]) > 0.6
