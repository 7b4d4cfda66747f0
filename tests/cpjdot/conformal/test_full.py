from functools import partial

import numpy as np
import pytest
import torch
from scipy.special import softmax

from cpjdot.conformal.full import Ridge, Rows, Score, average, average_left_out, choose, rows_below
from cpjdot.conformal.ranks import Ranks

CLASSES, WIDTH = 3, 5
CONFLICTS = 0.4 * np.array([[0, 0, 1], [0, 0, 1], [1, 1, 0]], dtype=np.float32)


def blobs(generator, rows, shares=(0.6, 0.3, 0.1)):
    labels = generator.choice(CLASSES, rows, p=shares)
    features = generator.normal(size=(rows, WIDTH)) + 1.5 * np.eye(CLASSES, WIDTH)[labels]
    return features.astype(np.float32), labels


def recipes(generator, count):
    return [
        {
            "gram": generator.uniform(0.3, 8) * np.eye(WIDTH),
            "moment": generator.normal(size=(WIDTH, CLASSES)) * generator.uniform(0, 3),
            "counts": np.array([2.0, 0.0, 1.0]),
            "temperature": generator.uniform(0.15, 0.5),
            "prior_weight": generator.uniform(0, 1),
            # Some heads correct a fixed model with these weights.
            "start": generator.normal(size=(WIDTH, CLASSES)) * generator.integers(2),
        }
        for _ in range(count)
    ]


def start_of(recipe, features):
    return np.float32(np.tanh(features @ recipe["start"]) / 3)


def as_rows(recipe, features):
    start = torch.tensor(start_of(recipe, features))
    return Rows(torch.tensor(features), start, -2 * start)


def fitted(recipe, features, labels):
    options = {k: torch.tensor(v) if isinstance(v, np.ndarray) else v for k, v in recipe.items()}
    del options["start"]
    return Ridge.fit(as_rows(recipe, features), torch.tensor(labels), **options)


def weighing(averaged, heads):
    earlier = torch.linspace(0, 1, heads)
    return partial(average, earlier=earlier) if averaged else partial(choose, defaults=2)


def refitted(recipe, features, labels):
    """Each row's probabilities and the class counts, from a fresh solve on all other rows."""
    found, counts, start = [], [], start_of(recipe, features)
    for row in range(len(labels)):
        z, y = np.delete(features, row, 0).astype(float), np.eye(CLASSES)[np.delete(labels, row)]
        weights = np.linalg.solve(
            recipe["gram"] + z.T @ z, recipe["moment"] + z.T @ (y - np.delete(start, row, 0))
        )
        counts.append(recipe["counts"] + y.sum(0))
        prior = recipe["prior_weight"] * np.log(counts[-1] + 0.5)
        found.append(
            softmax(
                (start[row] + features[row] @ weights) / recipe["temperature"]
                - 2 * start[row]
                + prior
            )
        )
    return np.array(found), np.array(counts)


def brute_force(heads, features, labels, new, label, *, by_share, conflicts, by_class, averaged):
    """The count of lower rows, and the chosen head, with two default heads."""
    features, labels = np.vstack([features, new]), np.append(labels, label)
    rows = np.arange(len(labels))
    fits = [refitted(head, features, labels) for head in heads]
    losses = [-np.log(np.maximum(p[rows, labels], 1e-3)) for p, _ in fits]
    head = int(np.argmin([losses[0].sum(), losses[1].sum()]))
    gains = [losses[head] - other for other in losses[2:]]
    assured = [gain.mean() - 2 * gain.std(ddof=1) / np.sqrt(len(rows)) for gain in gains]
    head = 2 + int(np.argmax(assured)) if max(assured) > 0 else head
    p, counts = fits[head]
    if averaged:
        weights = softmax(np.linspace(0, 1, len(heads)) - 2 * np.sum(losses, 1) / len(rows) ** 0.5)
        p = sum(weight * own for weight, (own, _) in zip(weights, fits, strict=True))
    scores = -p * (counts.sum(1, keepdims=True) + 1) / (counts + 1) if by_share else -p
    scores = (scores + p @ CONFLICTS.T if conflicts else scores)[rows, labels]
    lower = scores[:-1] < scores[-1] - 1e-4 * abs(scores[-1])
    return (lower & ((labels[:-1] == label) | (not by_class))).sum(), head


@pytest.mark.parametrize("averaged", [False, True])
@pytest.mark.parametrize("by_class", [False, True])
@pytest.mark.parametrize(("by_share", "conflicts"), [(False, False), (True, False), (False, True)])
def test_rank_one_updates_equal_refitting_everything(by_share, conflicts, by_class, averaged):
    generator = np.random.default_rng(3)
    found, expected, winners = [], [], set()
    for _ in range(4):
        heads = recipes(generator, 8)
        (features, labels), (new, _) = blobs(generator, 12), blobs(generator, 3)
        stratum = (np.arange(CLASSES)[:, None] == labels) | (not by_class)
        found += rows_below(
            [fitted(head, features, labels) for head in heads],
            [as_rows(head, new) for head in heads],
            weigh=weighing(averaged, len(heads)),
            score=Score(by_share, torch.tensor(CONFLICTS) if conflicts else None),
            stratum=torch.tensor(stratum),
        ).tolist()
        options = {
            "by_share": by_share,
            "conflicts": conflicts,
            "by_class": by_class,
            "averaged": averaged,
        }
        for sample in new:
            pairs = [brute_force(heads, features, labels, sample, y, **options) for y in range(3)]
            expected.append([count for count, _ in pairs])
            winners |= {head for _, head in pairs}
    assert found == expected
    assert min(winners) < 2 <= max(winners)


@pytest.mark.parametrize("averaged", [False, True])
def test_each_row_takes_each_rank_once_however_the_heads_are_weighed(averaged):
    """The guarantee itself: whichever of n + 1 rows is the new one, the ranks are a permutation."""
    generator = np.random.default_rng(0)
    heads, (features, labels) = recipes(generator, 12), blobs(generator, 20)
    ranks = []
    for new in range(20):
        others = np.delete(features, new, 0), np.delete(labels, new)
        below = rows_below(
            [fitted(head, *others) for head in heads],
            [as_rows(head, features[[new]]) for head in heads],
            weigh=weighing(averaged, len(heads)),
            score=Score(),
            stratum=torch.ones(CLASSES, 19, dtype=torch.bool),
        )
        ranks.append(int(below[0, labels[new]]))
    assert sorted(ranks) == list(range(20))


def test_a_challenger_wins_only_by_more_than_noise():
    default = [1.0, 1.0, 1.0, 1.0]
    lucky, steady = [0.0, 1.2, 0.0, 1.2], [0.9, 0.8, 0.9, 0.8]
    assert choose(torch.tensor([[2.0] * 4, default, lucky]), 2).tolist() == [0, 1, 0]
    assert choose(torch.tensor([[2.0] * 4, default, lucky, steady]), 2).tolist() == [0, 0, 0, 1]


def test_heads_are_weighed_by_their_losses_by_hand():
    losses, earlier = torch.tensor([[0.0, 1, 0, 0], [0, 0, 0, 0]]) * np.log(3), torch.zeros(2)
    assert average(losses, earlier).tolist() == pytest.approx([0.25, 0.75])
    assert average_left_out(losses, earlier)[0].tolist() == pytest.approx([0.25, 0.5, 0.25, 0.25])


def test_sets_and_p_values_from_ranks():
    probabilities = np.array([[0.7, 0.3], [0.4, 0.6]])
    ranks = Ranks(probabilities, np.array([[17, 18], [19, 19]]), np.full((2, 2), 19))
    assert ranks.p_values.tolist() == [[0.15, 0.1], [0.05, 0.05]]
    assert ranks.sets(0.1, never_empty=False).tolist() == [[True, False], [False, False]]
    assert ranks.sets(0.1).tolist() == [[True, False], [False, True]]
    assert ranks.sets(0.1, confidence=0.9).all()  # 19 rows are too few for that


def test_a_calibration_row_is_not_ranked_against_itself():
    scores = np.array([[0.1, 0.9], [0.8, 0.2], [0.3, 0.7]])
    labels = np.array([0, 1, 0])
    ranks = Ranks.among_each_other(1 - scores, scores, labels, np.ones((2, 3), dtype=bool))
    assert ranks.below.tolist() == [[0, 2], [2, 1], [2, 2]]
    assert (ranks.rows == 2).all()
    by_class = Ranks.among_each_other(1 - scores, scores, labels, np.arange(2)[:, None] == labels)
    assert by_class.below.tolist() == [[0, 1], [2, 0], [1, 1]]
    assert by_class.rows.tolist() == [[1, 1], [2, 0], [1, 1]]
