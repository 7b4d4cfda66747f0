"""The stored layout of a run that uses every label: its settings, and one file of ranks."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch

from cpjdot.conformal.measurement import Ranking
from cpjdot.conformal.ranks import Ranks
from cpjdot.data.predictions import Predictions
from cpjdot.errors import InputError
from cpjdot.files.storage import damaged
from cpjdot.files.tensors import read_tensors, write_tensors
from cpjdot.names import Caveat
from cpjdot.settings.identity import FREE_SETTINGS
from cpjdot.settings.loading import load_settings
from pipelines.results.run import StoredRun

RANKS = "ranks.safetensors"
CHANGEABLE = ("eval.alpha", "eval.extra_alphas", "eval.never_empty")


def store_ranks(run: StoredRun, ranking: Ranking) -> None:
    arrays = vars(ranking.ranks) | {"labels": run.heldout.labels, "conflicts": run.conflicts}
    if (plain := ranking.unprotected) is not None:
        arrays |= {"unprotected.below": plain.below, "unprotected.rows": plain.rows}
    header = {
        "classes": run.heldout.classes,
        "class_groups": run.class_groups,
        "uses": label_uses(run.part_rows, ranking),
        "source_rows": run.part_rows.get("source"),
        "calibration_counts": ranking.calibration_counts.tolist(),
        "grouped": ranking.grouped,
        "notices": run.notices,
        "caveats": run.caveats,
        "seconds": run.history[-1]["train_seconds"],
    }
    tensors = {name: torch.tensor(array) for name, array in arrays.items() if array is not None}
    write_tensors(run.path / RANKS, tensors, header)


def read_ranks(folder: Path, changes: Mapping[str, Any]) -> StoredRun:
    tensors, header = read_tensors(folder / RANKS)
    stored = load_settings(folder / "settings.yaml").flat()
    settings = load_settings(folder / "settings.yaml", changes)
    for key in changes:
        if key not in (*CHANGEABLE, *FREE_SETTINGS) and settings.flat().get(key) != stored.get(key):
            raise InputError(
                f"{key} was fixed when {folder} was trained. Its stored ranks serve any "
                f"{', '.join(CHANGEABLE)}. For anything else, train again."
            )
    arrays = {name: tensor.numpy() for name, tensor in tensors.items()}
    try:
        ranks = Ranks(
            arrays["probabilities"], arrays["below"], arrays["rows"], arrays.get("fallback")
        )
        plain = None
        if "unprotected.below" in arrays:
            plain = replace(
                ranks, below=arrays["unprotected.below"], rows=arrays["unprotected.rows"]
            )
        uses, counts = header["uses"], np.array(header["calibration_counts"])
        procedure: Literal["full", "split", "cross"] = "split"
        if uses["train_and_calibrate"]:
            procedure = "cross" if settings.method.name == "peer" else "full"
        parts = {
            "source": header.get("source_rows"),  # 0.2.0 did not store it
            "labeled": uses["train"],
            "unlabeled": uses["pool"],
            "validation": int(counts.sum()),
            "heldout": uses["test"],
        }
        return StoredRun(
            folder,
            settings,
            Predictions(tuple(header["classes"]), ranks.probabilities, arrays["labels"], False),
            header["class_groups"],
            arrays.get("conflicts"),
            tuple(Caveat(n) if n in header["caveats"] else n for n in header["notices"]),
            history=[{"step": 1, "train_seconds": header["seconds"]}],
            part_rows={part: rows for part, rows in parts.items() if rows is not None},
            ranking=Ranking(ranks, counts, procedure, uses["test"] > 0, header["grouped"], plain),
        )
    except KeyError as error:
        raise damaged(folder / RANKS, f"it lacks {error}") from None


def label_uses(part_rows: Mapping[str, int], ranking: Ranking) -> dict[str, int]:
    """Count the target's rows by what they did."""
    also_train = ranking.procedure != "split"
    return {
        "train_and_calibrate": part_rows["validation"] * also_train,
        "train": part_rows["labeled"],
        "calibrate": part_rows["validation"] * (not also_train),
        "test": part_rows["heldout"],
        "pool": part_rows["unlabeled"],
    }
