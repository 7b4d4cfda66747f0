"""Signs that the labelled rows are no random sample of the pool, as the guarantee assumes."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc

from cpjdot.conformal.splits import group_codes, one_per_group
from cpjdot.data.samples import Part, Samples, Task
from cpjdot.names import Caveat

# The alarm needs a larger distance than every one of these shuffles gives, so it is false once
# in a thousand. Most random samples are cleared by the first batch.
SHUFFLES = (39, 960)
ROWS_PER_SIDE = 400
# Fewer labels tie too easily for equal counts to mean anything.
FEWEST_EQUAL = 20

_LABELLED: tuple[Part, ...] = ("labeled", "validation", "heldout")


def sampling_caveats(task: Task) -> list[str]:
    """Compare the rows that calibrate with the others, wherever the input chose between them.

    Parts that were drawn at random from the same rows cannot differ, and are not tested.
    """
    # Without a held-out part, the validation rows are those that calibrate.
    given = set(task.given_parts) - (set() if len(task.heldout) else {"heldout", "validation"})
    drawn = [task.part(part) for part in _LABELLED if part not in given]
    if task.transductive or not {"heldout", "unlabeled"} & given:
        return []
    if "heldout" in given:
        chosen, others = [task.heldout], [task.unlabeled, *drawn]
        names = "held-out samples", "the target's other samples"
    else:
        chosen, others = drawn, [task.unlabeled]
        names = "labelled samples", "the unlabelled ones" if len(task.unlabeled) else "new ones"

    signs = []
    # Equal counts are no sign where the pool's own labels, seen in validation, are as even.
    is_even = "unlabeled" not in given and _could_be_even(task.validation, task.heldout)
    if not is_even and (count := _equal_count(chosen)):
        signs.append(f"they have {count:,} of each class, as if chosen by class")
    if not task.has_images:
        generator = np.random.default_rng(0)
        sides = [_independent_rows(parts, generator) for parts in (chosen, others)]
        if told_apart(sides[0], sides[1], generator):
            signs.append(f"a two-sample test tells them apart (p = {1 / (sum(SHUFFLES) + 1):g})")
    if not signs:
        return []
    text = (
        f"The {names[0]} do not look like a random draw from the same population as {names[1]}: "
        f"{', and '.join(signs)}. The guarantee holds for samples like the former, and may "
        "not carry over to others. Label a random sample; if only the shares of the classes "
        "differ, eval.calibration=class also restores it."
    )
    return [Caveat(text)]


def told_apart(one: NDArray, other: NDArray, generator: np.random.Generator) -> bool:
    """A permutation test of the energy distance, exact for exchangeable rows."""
    if not (len(one) and len(other)):
        return False
    rows = np.concatenate([one, other], dtype=np.float32)
    rows -= rows.mean(0)
    rows /= np.maximum(np.sqrt(np.einsum("ij,ij->j", rows, rows)), np.finfo(np.float32).tiny)
    products = rows @ rows.T
    lengths = products.diagonal()
    distances = np.sqrt(np.maximum(lengths[:, None] + lengths - 2 * products, 0), dtype=np.float64)

    def energy(weights: NDArray[np.float64]) -> NDArray[np.float64]:
        return -((weights @ distances) * weights).sum(-1)

    weights = np.repeat([1 / len(one), -1 / len(other)], [len(one), len(other)])
    observed = energy(weights) - 1e-9  # rounding must not break a tie
    shuffles = (generator.permuted(np.tile(weights, (count, 1)), axis=1) for count in SHUFFLES)
    return all(energy(shuffled).max() < observed for shuffled in shuffles)


def _independent_rows(parts: Sequence[Samples], generator: np.random.Generator) -> NDArray:
    """The features of one random row from each of up to `ROWS_PER_SIDE` random groups."""
    rows = [
        one_per_group(group_codes(part.groups, len(part)), generator) if len(part) else np.arange(0)
        for part in parts
    ]
    sizes = list(map(len, rows))
    counts = generator.multivariate_hypergeometric(sizes, min(sum(sizes), ROWS_PER_SIDE))
    picks = (generator.choice(own, n, replace=False) for own, n in zip(rows, counts, strict=True))
    return np.concatenate([np.asarray(p.features)[at] for p, at in zip(parts, picks, strict=True)])


def _equal_count(parts: Sequence[Samples]) -> int | None:
    """The number of rows, or else of groups, that the classes were evidently cut to."""
    labels = np.concatenate([part.labels for part in parts])
    pairs = {
        pair
        for part in parts
        if part.groups is not None
        for pair in zip(part.groups, part.labels.tolist(), strict=True)
    }
    by_group = np.array([label for _, label in pairs], dtype=np.int64)
    return _quota(np.bincount(labels)) or _quota(np.bincount(by_group))


def _could_be_even(samples: Samples, heldout: Samples) -> bool:
    """Whether Pearson's test, at the 1% level, allows the held-out classes to be equally common."""
    counts = (samples.labels[:, None] == np.unique(heldout.labels)).sum(0)
    if not counts.any():
        return False
    return not chdtrc(len(counts) - 1, ((counts - counts.mean()) ** 2).sum() / counts.mean()) < 0.01


def _quota(counts: NDArray[np.int64]) -> int | None:
    """The largest count, if all classes have it, or too many for chance where rare ones ran out."""
    counts = counts[counts > 0]
    most = int(counts.max(initial=0))
    tied = int((counts == most).sum())
    if tied < 2 or most < 2 or tied * most < FEWEST_EQUAL:
        return None
    # The chance of such a tie where it is likeliest: among classes that are equally common.
    log_chance = math.lgamma(tied * most + 1) - tied * (
        math.lgamma(most + 1) + most * math.log(tied)
    )
    log_chance += math.log(math.comb(len(counts), tied))
    return most if tied == len(counts) or log_chance < math.log(0.01) else None
