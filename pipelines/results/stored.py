"""Store a run, and read runs' folders or anybody's prediction table."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cpjdot.data.matching.classes import class_structure
from cpjdot.data.predictions import (
    read_predictions,
    read_stored_logits,
    write_predictions,
)
from cpjdot.errors import InputError
from cpjdot.files.storage import damaged, read_json, write_json, write_text
from cpjdot.names import Caveat, listing
from cpjdot.settings import Settings
from cpjdot.settings.loading import dump_settings, load_settings
from pipelines.results.ranked import RANKS, read_ranks, store_ranks
from pipelines.results.run import StoredRun

SEED_SETTINGS = (
    *("seed", "data.split_seed", "data.heldout_seed"),
    *("train.workers", "eval.pictures", "eval.track_pictures"),
)


def store_run(run: StoredRun) -> None:
    write_text(run.path / "settings.yaml", dump_settings(run.settings))
    if run.ranking is not None:
        store_ranks(run, run.ranking)
        return
    write_json(run.path / "history.json", {"history": run.history})
    write_predictions(run.path / "predictions.parquet", run.heldout)
    if run.validation is not None:
        write_predictions(run.path / "validation.parquet", run.validation)
    description = {
        "classes": run.heldout.classes,
        "class_groups": run.class_groups,
        "conflicts": None if run.conflicts is None else np.argwhere(run.conflicts).tolist(),
        "part_rows": run.part_rows,
        "notices": run.notices,
        "caveats": run.caveats,
        "transductive": run.transductive,
        "images": run.images,
        "extra_cases": run.extra_cases,
    }
    write_json(run.path / "run.json", description)


def read_runs(paths: Sequence[Path], changes: Mapping[str, Any]) -> list[StoredRun]:
    """Read seeds of one setting, each under its own settings overridden by `changes`."""
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError("The same input is given twice. Name each run or table once.")
    runs = [(_read_folder if path.is_dir() else _read_table)(path, changes) for path in paths]
    if len(runs) > 1 and any(run.ranking for run in runs):
        raise InputError(
            "Runs of --config auto are evaluated one at a time. For an average over seeds, use "
            "pipelines.compare --config auto."
        )
    for run in runs[1:]:
        if differences := _differences(runs[0], run):
            raise InputError(
                f"{runs[0].path} and {run.path} differ in {listing(differences)}, so they cannot "
                "be averaged as seeds of one setting. Evaluate them one at a time."
            )
    return runs


def _read_table(path: Path, changes: Mapping[str, Any]) -> StoredRun:
    settings = Settings().override(changes)
    heldout = read_predictions(path, data=settings.data)
    class_groups, conflicts = class_structure(heldout.classes, settings.data)
    return StoredRun(path, settings, heldout, class_groups, conflicts)


def _read_folder(folder: Path, changes: Mapping[str, Any]) -> StoredRun:
    if (folder / RANKS).exists():
        return read_ranks(folder, changes)
    if not (folder / "run.json").exists():
        places = ("*", "*/*", "retrained/*/*", "jobs/*/*/*")
        patterns = (f"{place}/{name}" for place in places for name in ("run.json", RANKS))
        found = (path for pattern in patterns for path in folder.glob(pattern))
        inside = listing(sorted(str(path.parent) for path in found))
        raise InputError(
            f"{folder} is not one run, but holds runs. Give their folders, such as {inside}."
            if inside
            else f"{folder} is not a finished run: it has no run.json. Give a run's folder or a "
            "prediction table."
        )
    stored = read_json(folder / "run.json")
    try:
        classes, conflicts = stored["classes"], None
        if stored["conflicts"] is not None:
            conflicts = np.zeros((len(classes), len(classes)), dtype=bool)
            for pair in stored["conflicts"]:
                conflicts[tuple(pair)] = True
        run = StoredRun(
            path=folder,
            settings=load_settings(folder / "settings.yaml", changes),
            heldout=read_stored_logits(folder / "predictions.parquet", classes),
            class_groups=stored["class_groups"],
            conflicts=conflicts,
            notices=tuple(
                Caveat(n) if n in stored.get("caveats", ()) else n for n in stored["notices"]
            ),
            validation=read_stored_logits(folder / "validation.parquet", classes),
            history=read_json(folder / "history.json")["history"],
            part_rows=stored["part_rows"],
            transductive=stored["transductive"],
            images=stored.get("images", {}),
            extra_cases=tuple(stored.get("extra_cases", ())),
        )
    except (KeyError, IndexError, TypeError) as error:
        raise damaged(folder, f"run.json or history.json was altered: {error}") from None
    if changes.keys() & {"data.class_groups", "data.conflicts"}:
        class_groups, conflicts = class_structure(run.heldout.classes, run.settings.data)
        return replace(run, class_groups=class_groups, conflicts=conflicts)
    return run


def _differences(one: StoredRun, other: StoredRun) -> list[str]:
    if one.heldout.classes != other.heldout.classes:
        return ["their classes, or the order of these"]
    if one.method != other.method:
        return ["their method"]
    ours, theirs = one.settings.flat(), other.settings.flat()
    return [key for key in ours if key not in SEED_SETTINGS and ours[key] != theirs.get(key)]
