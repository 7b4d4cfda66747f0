"""The sets of the target's unlabelled samples, as a section to browse by class and by size."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from markupsafe import Markup
from numpy.typing import NDArray

from cpjdot.names import counted, listing
from pipelines.report import page
from pipelines.report.pictures import figure

SIZES = ("1 class", "2 classes", "3 classes", "4 or more classes")
# These keep the page small, however many samples and classes there are.
CLASSES_SHOWN, SAMPLES_SHOWN, MOST_PICTURES = 100, 20, 200

Names = Sequence[Any] | NDArray[np.object_]


def backlog_section(
    ids: Names,
    sets: NDArray[np.bool_],
    classes: Sequence[str],
    *,
    paths: Names | None = None,
    pictures: int = 0,
    note: str = "",
) -> page.Section:
    """Count the `sets` [samples, classes] by class and size, and list the first samples of each.

    A list shows up to `pictures` of the images at `paths`. `note` opens the section.
    """
    sizes, totals = sets.sum(1).clip(max=len(SIZES)), sets.sum(0)
    shown = [at for at in np.argsort(-totals, kind="stable")[:CLASSES_SHOWN].tolist() if totals[at]]
    names = SIZES[: max(sizes.max(initial=0), 1)]
    counts = [np.bincount(sizes[sets[:, at]], minlength=len(names) + 1)[1:] for at in shown]
    pictures = min(pictures, MOST_PICTURES // max(int(np.count_nonzero(counts)), 1))

    def samples(title: str, chosen: NDArray[np.bool_]) -> page.Block:
        rows = np.flatnonzero(chosen)
        texts = {
            row: listing(classes[at] for at in np.flatnonzero(sets[row]).tolist())
            for row in rows[:SAMPLES_SHOWN].tolist()
        }
        line = Markup("<bdi>{}</bdi>: <b><bdi>{{{}}}</bdi></b><br>")
        blocks = [page.private(*(line.format(ids[row], text) for row, text in texts.items()))]
        if paths is not None and pictures:
            found = (figure(paths[row], texts[row], ids[row]) for row in list(texts)[:pictures])
            blocks.insert(0, page.private(*filter(None, found), style="pictures"))
        if len(rows) > SAMPLES_SHOWN:
            blocks.append(page.paragraph(f"sets.csv has {len(rows) - SAMPLES_SHOWN:,} more."))
        return page.folded(f"{title}: {counted(len(rows), 'sample')}", *blocks)

    every = np.bincount(sizes, minlength=len(names) + 1)[1:]
    table = [
        [name, *(f"{n:,}" for n in (*own, own.sum()))]
        for name, own in zip(
            ["Any class", *(classes[at] for at in shown)], [every, *counts], strict=True
        )
    ]
    text = f"{note} sets.csv has the sets of {counted(len(sets), 'unlabelled sample')}.".strip()
    if np.count_nonzero(totals) > len(shown):
        text += f" These are the {len(shown)} classes that most sets hold."
    blocks: list[page.Block] = [page.paragraph(text)]
    blocks.append(page.table(["Sets that hold", *names, "All"], table))
    for at, own in zip(shown, counts, strict=True):
        lists = (
            samples(f"Sets of {name}", sets[:, at] & (sizes == size))
            for size, name in enumerate(names, 1)
            if own[size - 1]
        )
        blocks.append(page.folded(f"{classes[at]}: in {counted(totals[at], 'set')}", *lists))
    if not sizes.all():
        blocks.append(samples("Empty sets", sizes == 0))
    return page.Section("Sets for the unlabelled samples", blocks)
