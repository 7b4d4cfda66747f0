"""What measuring a model's sets gives, from repeated splits or from stored ranks."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from cpjdot.conformal.calibration import missing_rows, rows_needed
from cpjdot.conformal.predictions import Predictions
from cpjdot.conformal.ranks import Ranks
from cpjdot.conformal.strata import Strata, strata_of
from cpjdot.conformal.tally import Tally, tally_masks
from cpjdot.settings.evaluation import EvalSettings

CURVE_ALPHAS = (0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3)


@dataclass(frozen=True)
class Ranking:
    """Rows ranked by a model that was calibrated once, on `calibration_counts` [classes] rows.

    They are test rows if `tested`, and otherwise the calibration rows, each left out in turn.
    `grouped` says that each calibration row stands for a group. `unprotected` are the ranks that
    the rows would have if no class were protected.
    """

    ranks: Ranks
    calibration_counts: NDArray[np.int64]
    procedure: Literal["full", "split", "cross"]
    tested: bool
    grouped: bool = False
    unprotected: Ranks | None = None

    def take(self, rows: NDArray[np.bool_]) -> "Ranking":
        """Keep some of the ranked rows. The calibration stays as it is."""
        plain = self.unprotected and self.unprotected.take(rows)
        return replace(self, ranks=self.ranks.take(rows), unprotected=plain)


@dataclass(frozen=True)
class Evaluation:
    """What the splits of one model's predictions showed.

    `alphas` starts with `settings.alphas`, and indexes the levels of `thresholds` and `tally`.
    `calibration_rows` is [splits, strata], `accuracy` [splits] and `class_rows` [classes].
    `groups` counts the groups, or is None if no two rows share one. `tied` [levels] is the mean
    number of rows beyond the first whose true-label score equals its threshold. `shares`
    [classes] are those by which the score `pas` divides, estimated on `share_rows` other rows.

    One with a `ranking` has a single split, and its finite thresholds are NaN: ranks need none.
    If classes are protected, `ruled_out` [levels, protections] is the share of sets that lack each,
    and `unprotected` is the same evaluation without protection.
    """

    settings: EvalSettings
    classes: tuple[str, ...]
    class_groups: Mapping[str, Sequence[str]]
    strata: Strata
    alphas: tuple[float, ...]
    temperature: float
    temperature_rows: int
    class_rows: NDArray[np.int64]
    groups: int | None
    calibration_rows: NDArray[np.int64]
    thresholds: NDArray[np.float64]
    tally: Tally
    accuracy: NDArray[np.float64]
    tied: NDArray[np.float64]
    examples: Predictions  # test rows of the first split
    example_sets: NDArray[np.bool_]  # their sets, at the first level
    shares: tuple[float, ...] | None = None
    share_rows: int = 0
    extra_rows: NDArray[np.int64] | int = 0  # by class: cases that only calibrate
    ranking: Ranking | None = None
    ruled_out: NDArray[np.float64] | None = None
    unprotected: "Evaluation | None" = None

    def metrics(self) -> dict[str, NDArray[np.float64]]:
        """Compute each metric as [levels, splits]. Means over classes skip those without rows."""
        if not self.class_rows.any():
            return {}
        sizes = self.tally.by_size.sum(-1)
        rows = sizes.sum(-1)
        covered, class_rows = self.tally.by_class[..., 1], self.tally.by_class.sum(-1)
        present = class_rows > 0
        by_class = covered / class_rows.clip(min=1)
        gaps = np.abs(by_class - (1 - np.array(self.alphas))[:, None, None])
        metrics = {
            "set_size": sizes @ np.arange(sizes.shape[-1]) / rows,
            "coverage": covered.sum(-1) / rows,
            "accuracy": np.broadcast_to(self.accuracy, rows.shape),
            "empty_rate": sizes[..., 0] / rows,
            "singleton_rate": sizes[..., 1] / rows,
            "macro_coverage": by_class.mean(-1, where=present),
            "class_coverage_gap": gaps.mean(-1, where=present),
        }
        if self.tally.conflicting is not None:
            metrics["conflict_rate"] = self.tally.conflicting / rows
        return metrics


def evaluate_ranking(
    ranking: Ranking,
    rows: Predictions,
    settings: EvalSettings,
    *,
    class_groups: Mapping[str, Sequence[str]] | None = None,
    conflicts: NDArray[np.bool_] | None = None,
    curve: bool = False,
) -> Evaluation:
    """Measure the sets of ranked `rows` as one split. The keywords are those of `evaluate`."""
    classes, labels, confidence = rows.classes, rows.labels, settings.confidence
    strata = strata_of(settings, classes, class_groups)
    counts = strata.count(np.repeat(np.arange(len(classes)), ranking.calibration_counts))
    alphas = measured_alphas(settings, int(counts.sum()) * curve)
    sets = [
        ranking.ranks.sets(strata.class_alphas(a), confidence, never_empty=settings.never_empty)
        for a in alphas
    ]
    too_few = np.array(
        [missing_rows(counts, strata, a, confidence)[strata.of_class] > 0 for a in alphas]
    )
    correct = np.count_nonzero(rows.outputs.argmax(1) == labels)
    unprotected = None
    if ranking.unprotected is not None:
        plain = replace(ranking, ranks=ranking.unprotected, unprotected=None)
        unprotected = evaluate_ranking(plain, rows, settings.unprotected, class_groups=class_groups)
    return Evaluation(
        settings=settings,
        classes=classes,
        class_groups=class_groups or {},
        strata=strata,
        alphas=alphas,
        temperature=1.0,
        temperature_rows=0,
        class_rows=np.bincount(labels, minlength=len(classes)),
        groups=None,
        calibration_rows=counts[None],
        thresholds=np.where(too_few, np.inf, np.nan)[:, None],
        tally=tally_masks(np.stack(sets), labels, conflicts),
        accuracy=np.array([correct / max(len(labels), 1)]),
        tied=np.zeros(len(alphas)),
        examples=rows,
        example_sets=sets[0],
        ranking=ranking,
        ruled_out=ruled_out_rates(sets, strata) if len(rows) else None,
        unprotected=unprotected,
    )


def ruled_out_rates(
    sets: Iterable[NDArray[np.bool_]], strata: Strata
) -> NDArray[np.float64] | None:
    """For each level's sets, give the share that lacks each protected class or whole group."""
    if not strata.protected:
        return None
    members = [list(protection.members) for protection in strata.protected]
    return np.array([[1 - mask[:, own].any(1).mean() for own in members] for mask in sets])


def measured_alphas(settings: EvalSettings, rows: int) -> tuple[float, ...]:
    """List the settings' levels, then those of `CURVE_ALPHAS` that so many `rows` can calibrate."""
    curve = (a for a in CURVE_ALPHAS if rows_needed(a, settings.confidence) <= rows)
    return tuple(dict.fromkeys((*settings.alphas, *curve)))
