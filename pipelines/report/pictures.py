"""A few images with their prediction sets, as a section of a report."""

import base64
import io
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np
from markupsafe import Markup
from numpy.typing import NDArray

from cpjdot.data.images.decoding import UnreadableImageError, open_image
from cpjdot.names import listing
from pipelines.report.page import Block, Section, paragraph, private

SIDE = 220
TRIED = 200


def picture_sections(
    paths: Sequence[Any] | NDArray[np.object_] | None,
    sets: NDArray[np.bool_],
    labels: NDArray[np.int64],
    classes: Sequence[str],
    *,
    count: int = 4,
) -> list[Section]:
    """One section with `count` random images of each kind, or none if there is nothing to show.

    `sets` is a mask [rows, classes]. A label of −1 is unknown, and so is never a miss.
    """
    if paths is None or not count:
        return []
    sizes, order = sets.sum(1), np.random.default_rng(0).permutation(len(sets))
    missed = np.where(labels >= 0, ~sets[np.arange(len(sets)), labels], sizes == 0)
    kinds = {
        "One class in the set, not counting misses": ~missed & (sizes == 1),
        "Several classes in the set, not counting misses": ~missed & (sizes > 1),
        "Missed: the true class is not in the set": missed,
    }

    def figures(rows: NDArray[np.int64]) -> Iterator[Markup]:
        for row in rows[:TRIED].tolist():
            names = listing(classes[at] for at in np.flatnonzero(sets[row]).tolist())
            truth = f"True class: {classes[labels[row]]}" if labels[row] >= 0 else "No label"
            if shown := figure(paths[row], names, truth):
                yield shown

    blocks: list[Block] = []
    for kind, chosen in kinds.items():
        if shown := list(islice(figures(order[chosen[order]]), count)):
            blocks.append(paragraph(f"{kind} ({chosen.sum():,} of {len(sets):,} samples)."))
            blocks.append(private(*shown, style="pictures"))
    note = paragraph(
        "These are drawn at random. They go to MLflow only with eval.track_pictures=true, and "
        "eval.pictures=0 keeps them out of this page too."
    )
    return [Section("Samples and their sets", [*blocks, note])] if blocks else []


def figure(path: Any, names: str, caption: str) -> Markup | None:
    """Show an image above the `names` in its set and a caption, unless it cannot be read."""
    if not (picture := _thumbnail(path)):
        return None
    return Markup(
        '<figure><img alt="{1}" src="data:image/jpeg;base64,{0}">'
        "<figcaption><b><bdi>{{{2}}}</bdi></b><br>{1}</figcaption></figure>"
    ).format(picture, caption, names)


def _thumbnail(path: Any) -> str | None:
    """Base64 of a small JPEG, or None for an image that has gone since the run."""
    try:
        image = open_image(path, at_least=SIDE)
    except UnreadableImageError:
        return None
    image.thumbnail((SIDE, SIDE))
    image.info.clear()  # a comment would be copied, and may name a patient or a place
    file = io.BytesIO()
    image.save(file, "JPEG", quality=80)
    return base64.b64encode(file.getvalue()).decode()
