"""What each backbone of a search was worth, by the trials' validation rows."""

from collections.abc import Sequence
from typing import Any

from pipelines.report import page
from tune.space import BACKBONE, DIRECTIONS, Space
from tune.trials import Trial


def backbone_figures(trials: Sequence[Trial], space: Space) -> list[dict[str, Any]]:
    """Each backbone's best complete trial by the first objective, the best backbone first."""
    if BACKBONE not in space.parameters:
        return []
    objective = space.objectives[0]
    sign = 1 if DIRECTIONS[objective] == "minimize" else -1
    complete = [trial for trial in trials if trial.state == "COMPLETE"]
    ranked = sorted(complete, key=lambda trial: sign * trial.metrics[objective])
    figures = []
    for name in dict.fromkeys(trial.parameters[BACKBONE] for trial in (*ranked, *trials)):
        own = [trial for trial in trials if trial.parameters[BACKBONE] == name]
        best = next((trial for trial in ranked if trial in own), None)
        figures.append(
            {
                "backbone": name,
                "trials": len(own),
                "first": own[0].metrics.get(objective) if own[0].state == "COMPLETE" else None,
                "best_trial": best and best.number,
                "validation": best.metrics if best else {},
            }
        )
    return figures


def backbone_sections(trials: Sequence[Trial], space: Space) -> list[page.Section]:
    if not (figures := backbone_figures(trials, space)):
        return []
    objective = space.objectives[0]
    others = [name for name in ("set_size", "accuracy") if name != objective]
    words = objective.replace("_", " ")
    headers = ["Backbone", "Trials", f"First {words}", f"Best {words}"]
    headers += [*(f"Its {name.replace('_', ' ')}" for name in others), "Its trial"]
    rows = [
        [
            *(own["backbone"], own["trials"], own["first"]),
            *(own["validation"].get(name) for name in (objective, *others)),
            own["best_trial"],
        ]
        for own in figures
    ]
    note = page.paragraph(
        "On validation rows. A frozen backbone's first trial has the task's own settings, so "
        "those compare like with like. The best figure favours a backbone with more trials."
    )
    return [page.Section("Backbones", [page.table(headers, rows), note])]


def describe_backbones(trials: Sequence[Trial], space: Space) -> list[str]:
    objective = space.objectives[0]
    figures = [own for own in backbone_figures(trials, space) if own["validation"]]
    each = (f"{own['backbone']} {own['validation'][objective]:.2f}" for own in figures)
    words = objective.replace("_", " ")
    return [f"Best validation {words} by backbone: {', '.join(each)}."] if figures else []
