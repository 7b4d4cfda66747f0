"""The report of an audit."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from pipelines.report import page
from pipelines.report.pictures import picture_sections
from pipelines.report.plots import BLUE, GREY, Plot, plot, shorten
from pipelines.results.audit import (
    UNKNOWN_CLASS,
    VERDICTS,
    Audit,
    answers,
    describe_rate,
    remarks,
    with_interval,
)

CLASSES_PLOTTED = 12


def write_report(
    path: Path, audit: Audit, subtitle: str, remedies: Sequence[tuple[str, str]], *, pictures: int
) -> None:
    summary, classes = audit.summary, audit.prediction.classes
    facts = [
        ("Set size", f"{summary['set_size']:.2f}", f"of {len(classes)} classes"),
        ("Empty sets", f"{summary['empty_rate']:.1%}", "each is a miss"),
        ("Samples", f"{summary['rows']:,}", f"calibrated on {summary['calibration_rows']:,}"),
    ]
    by_class = []
    if summary["coverage"]["rows"]:
        low, high = summary["coverage"]["interval"]
        remark = f"{low:.1%} to {high:.1%}; promised {100 * (1 - summary['alpha']):g}%"
        facts.insert(0, ("Coverage", f"{summary['coverage']['mean']:.1%}", remark))
        by_class = [page.Section("Coverage by class", _class_blocks(audit))]
    answer: list[page.Block] = [
        page.cards(facts),
        *map(page.paragraph, remarks(summary)),
        page.table(["Test", "Answer", "p-value"], answers(summary), text_columns=2),
        page.paragraph(describe_rate(summary)),
        page.notices(summary["notices"]),
    ]
    if audit.reference is not None:
        answer.append(page.side_by_side(*_outputs_beside_reference(audit)))
    known = audit.labels != UNKNOWN_CLASS
    paths = None if audit.samples.paths is None else audit.samples.paths[known]
    sets, labels = audit.prediction.mask[known], audit.labels[known]
    sections = [
        page.Section("", answer),
        *by_class,
        *picture_sections(paths, sets, labels, classes, count=pictures),
        *(
            page.Section("What to do", [page.paragraph(advice), page.code(command)])
            for advice, command in remedies
        ),
    ]
    page.write_page(path, VERDICTS[summary["verdict"]], subtitle, sections)


def _class_blocks(audit: Audit) -> list[page.Block]:
    rows = [
        (row["class"], f"{row['rows']:,}", with_interval(row) if row["rows"] else None)
        for row in audit.summary["by_class"]
    ]
    promised = {
        "marginal": "The promise is for all classes together, so a single one may lie below it.",
        "class": "The promise is for each class.",
        "class_group": "The promise is for each class group, so a single class may lie below it.",
    }
    protected = " Each protected class has a promise of its own." * bool(audit.summary["protected"])
    remark = page.paragraph(promised[audit.summary["calibration"]] + protected)
    return [remark, page.table(["Class", "Samples", "Coverage"], rows)]


def _outputs_beside_reference(audit: Audit) -> tuple[Plot, Plot]:
    assert audit.reference is not None
    classes = audit.prediction.classes
    sides = {"reference": audit.reference, "new samples": audit.outputs}

    def confidence(axes: Axes) -> None:
        for (name, probabilities), colour in zip(sides.items(), (GREY, BLUE), strict=True):
            axes.ecdf(probabilities.max(1), label=name, color=colour, compress=True)
        axes.set(xlabel="probability of the likeliest class", ylabel="share of samples below it")
        axes.legend()

    def shares(axes: Axes) -> None:
        old, new = (
            np.bincount(p.argmax(1), minlength=len(classes)) / len(p) for p in sides.values()
        )
        moved = np.argsort(-np.abs(new - old), kind="stable")[:CLASSES_PLOTTED][::-1]
        places = np.arange(len(moved))
        axes.barh(places + 0.2, old[moved], 0.4, color=GREY)
        axes.barh(places - 0.2, new[moved], 0.4, color=BLUE)
        axes.set_yticks(places, [shorten(classes[at]) for at in moved])
        axes.set(xlabel="share of samples")

    return (
        plot(confidence, "Confidence", "Without drift, the two curves lie close together."),
        plot(shares, "Likeliest class", "The classes whose share has moved most."),
    )
