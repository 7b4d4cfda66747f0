"""Signs that the labelled rows are no random sample of the pool, as the guarantee assumes."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc

from cpjdot.conformal.splits import group_codes, one_per_group
from cpjdot.data.checks import two_sample
from cpjdot.data.domain import Domain, is_given, texts
from cpjdot.data.samples import UNLABELED, Part, Samples, Task
from cpjdot.names import Caveat

# The most rows that a test sees, which bounds its time and memory. Labelled rows get the most, as
# each that is left out may be half of a related pair.
MOST_LABELLED, MOST_OTHERS, MOST_SOURCE, MOST_FOR_ENERGY = 2000, 1000, 1000, 400
# Fewer labels tie too easily for equal counts to mean anything.
FEWEST_EQUAL = 20

_LABELLED: tuple[Part, ...] = ("labeled", "validation", "heldout")

# From samples to their features, and to a classifier's scores [rows, classes]. Neither may depend
# on which of them have a label.
Describe = Callable[[Samples], tuple[NDArray, NDArray]]

RELATED = (
    "The labelled samples seem to come in related groups, such as several of one patient: they "
    "are each other's closest neighbours more often than random samples are (p ≤ "
    f"{two_sample.RELATED_RATE:g}). Coverage for new subjects can then be far below the promise. "
    "Name each sample's subject in a `group` column (in Python, groups=), or label one per subject."
)


def sampling_caveats(task: Task, embed: Callable[[Samples], NDArray] | None = None) -> list[str]:
    """Compare the rows that calibrate with the others, wherever the input chose between them.

    Parts that were drawn at random from the same rows cannot differ, and are not tested. Images
    without features are compared only if `embed` is there to make some.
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

    if extra := set(task.extra_cases):  # they are known to be picked, and do no harm
        chosen = [part.take(np.array([n not in extra for n in part.ids], bool)) for part in chosen]

    signs = []
    # Equal counts are no sign where the pool's own labels, seen in validation, are as even.
    is_even = "unlabeled" not in given and _could_be_even(task.validation, task.heldout)
    if not is_even and (count := _equal_count(chosen)):
        signs.append(f"they have {count:,} of each class, as if chosen by class")
    features = embed if task.has_images else lambda samples: np.asarray(samples.features)
    if features is None:
        return _caveats(names, signs)

    def describe(samples: Samples) -> tuple[NDArray, NDArray]:
        source = _independent([task.source], MOST_SOURCE, np.random.default_rng(0))
        rows = features(samples)
        return rows, two_sample.source_scores(features(source), source.labels, rows)

    found, is_related = _signs_in_features(chosen, others, describe)
    # A given held-out part is rightly made of whole subjects, and no model trains on it.
    return _caveats(names, signs + found, is_related and "heldout" not in given)


def draw_caveats(
    samples: Domain, describe: Callable[[Domain], tuple[NDArray, NDArray]]
) -> list[str]:
    """Compare an input's labelled samples with its unlabelled ones, as `Describe` sees them."""
    places = np.arange(len(samples))
    groups, others = None, ~samples.has_label
    if samples.groups is not None:
        groups = np.where(
            is_given(samples.groups), samples.groups, texts(map("#{}".format, places))
        )
        labelled = set(groups[samples.has_label])
        others = np.array([name not in labelled for name in groups])
    rows = Samples(places.astype(object), np.full(len(places), UNLABELED), groups)
    signs, is_related = _signs_in_features(
        [rows.take(samples.has_label)],
        [rows.take(others)],
        lambda own: describe(samples.take(own.ids.astype(np.int64))),
    )
    return _caveats(("labelled samples", "the unlabelled ones"), signs, is_related)


def _signs_in_features(
    chosen: Sequence[Samples], others: Sequence[Samples], describe: Describe
) -> tuple[list[str], bool]:
    """Return in words how the chosen samples differ from the others, and if they seem related."""
    if not (sum(map(len, chosen)) and sum(map(len, others))):
        return [], False
    generator = np.random.default_rng(0)
    first = _independent(chosen, MOST_LABELLED, generator)
    count, both = len(first), _joined([first, _independent(others, MOST_OTHERS, generator)])
    rows, scores = describe(both)
    few = min(count, MOST_FOR_ENERGY)
    signs = {
        f"a classifier finds another mix of classes in them (p ≤ {two_sample.CLASS_MIX_RATE:g})": (
            two_sample.differ_in_classes(scores, count, generator)
        ),
        f"a classifier finds them easier or harder (p ≤ {two_sample.CLEARNESS_RATE:g})": (
            two_sample.differ_in_clearness(scores, count, generator)
        ),
        f"a two-sample test tells them apart (p = {two_sample.ENERGY_RATE:g})": (
            two_sample.differ_in_features(
                rows[count - few :][: few + MOST_FOR_ENERGY], few, generator
            )
        ),
    }
    is_related = two_sample.are_related(rows, count, generator)
    return [sign for sign, is_found in signs.items() if is_found], is_related


def _caveats(names: tuple[str, str], signs: list[str], is_related: bool = False) -> list[str]:
    picked = (
        f"The {names[0]} do not look like a random draw from the same population as {names[1]}: "
        f"{', and '.join(signs)}. The guarantee holds for samples like the former, and may "
        "not carry over to others. Label a random sample, as `cpjdot label` draws it. If only the "
        "shares of the classes differ, eval.calibration=class also restores it, and extra cases "
        "of a protected class do no harm."
    )
    return [Caveat(text) for text, holds in ((RELATED, is_related), (picked, signs)) if holds]


def _independent(parts: Sequence[Samples], most: int, generator: np.random.Generator) -> Samples:
    """Draw one row from each of up to `most` groups, in random order."""
    parts = [part for part in parts if len(part)]
    names = np.concatenate([part.ids if part.groups is None else part.groups for part in parts])
    has_groups = any(part.groups is not None for part in parts)
    rows = one_per_group(group_codes(names if has_groups else None, len(names)), generator)
    rows = generator.choice(rows, min(most, len(rows)), replace=False)
    ends = np.cumsum([len(part) for part in parts])
    owners = np.searchsorted(ends, rows, side="right")
    taken = [part.take(rows[owners == at] - ends[at] + len(part)) for at, part in enumerate(parts)]
    return _joined(taken).take(generator.permutation(len(rows)))


def _joined(parts: Sequence[Samples]) -> Samples:
    names = ("ids", "labels", "groups", "features", "paths")
    shared = [name for name in names if all(vars(p)[name] is not None for p in parts)]
    joined: dict[str, Any] = {k: np.concatenate([vars(p)[k] for p in parts]) for k in shared}
    return Samples(**joined)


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
