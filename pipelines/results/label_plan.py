"""The answer to "how many labels?" for a task or an unlabelled target, and its words."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cpjdot.conformal.coverage_law import CONFIDENCE, percent_range
from cpjdot.conformal.planning import plan_labels
from cpjdot.conformal.splits import group_codes
from cpjdot.conformal.strata import strata_of
from cpjdot.data.domain import Domains
from cpjdot.data.matching.classes import class_structure
from cpjdot.data.samples import Task
from cpjdot.names import counted
from cpjdot.settings import Settings

Plan = dict[str, Any]


def task_plan(task: Task, settings: Settings, margins: Sequence[float] = ()) -> Plan:
    """Plan from the rows that calibrate the saved model, which are one of each group."""
    rows = getattr(task, settings.protocol.calibrates)
    rows = rows.take(np.unique(group_codes(rows.groups, len(rows)), return_index=True)[1])
    is_extra = np.isin(rows.ids, task.extra_cases)
    drawn, extra, source = (
        np.bincount(labels, minlength=len(task.classes))
        for labels in (rows.labels[~is_extra], rows.labels[is_extra], task.source.labels)
    )
    strata = strata_of(settings.eval, task.classes, task.class_groups)
    return plan_labels(settings.eval, strata, drawn, extra, source, margins)


def first_plan(domains: Domains, settings: Settings, margins: Sequence[float] = ()) -> Plan:
    """Plan for a target that has no labels yet."""
    source = np.array([np.count_nonzero(domains.source.labels == c) for c in domains.classes])
    class_groups, _ = class_structure(domains.classes, settings.data)
    strata = strata_of(settings.eval, domains.classes, class_groups)
    return plan_labels(settings.eval, strata, 0 * source, 0 * source, source, margins)


def labels_wanted(plan: Plan) -> int:
    """Count the labels that give the plan's first margin, and every protected class its cases."""
    for_cases = (plan["labels"] + (row["more_labels"] or 0) for row in plan["protected"])
    return max(plan["margins"][0]["labels"], plan["fewest"], *for_cases)


def describe_plan(plan: Plan, settings: Settings) -> str:
    target, labels = f"{100 * (1 - plan['alpha']):g}%", plan["labels"]
    lines = ["How many labels?"]
    if plan["range"]:
        lines.append(
            f"The model calibrates on {counted(labels, 'random label')}. That promises a coverage "
            f"of at least {target} on average; {CONFIDENCE:.0%} of such draws of labels give a "
            f"long-run coverage of about {percent_range(*plan['range'])}."
        )
    else:
        lines.append(
            f"A coverage of {target} takes at least {plan['fewest']:,} random labels to calibrate "
            f"on, and there are {labels:,}. With fewer, every set holds every class."
        )
    lines.append(
        f"Coverage varies with the draw of the labels. For {CONFIDENCE:.0%} of draws to give"
    )
    for row in plan["margins"]:
        more = f"{row['labels'] - labels:,} more" if row["labels"] > labels else "reached"
        lines.append(
            f"  {target} ± {100 * row['margin']:g}%, it takes {row['labels']:,} labels"
            + f" ({more})" * bool(labels)
        )
    lines += map(_describe_protected, plan["protected"])
    if not plan["protected"]:
        lines.append(
            f"A guarantee for one class takes at least {plan['fewest']:,} cases of it. Add "
            "--protect CLASS to see how many labels that is."
        )
    if not settings.protocol.uses_every_label:
        lines.append(
            f"These counts are of labels that calibrate. Method {settings.method.name} calibrates "
            "only on its held-out rows; --config auto calibrates on every label."
        )
    return "\n".join(lines)


def _describe_protected(row: Mapping[str, Any]) -> str:
    start = f"Protecting {row['name']} at {100 * row['target']:g}%"
    if not row["missing_cases"]:
        return (
            f"{start} has enough cases. With its {row['cases']:,}, {CONFIDENCE:.0%} of draws cover "
            f"{percent_range(*row['range'])} of that class; more cases narrow that as above."
        )
    text = f"{start} has {counted(row['cases'], 'case')}, and needs {row['missing_cases']:,} more."
    if row["more_labels"]:
        text += (
            f" If it is {row['share']:.1%} of the target, as of the {row['share_from']}'s labels, "
            f"then {row['more_labels']:,} further random labels hold them {CONFIDENCE:.0%} of the "
            "time."
        )
    return text
