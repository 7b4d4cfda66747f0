"""A model's outputs for labelled samples: all that an evaluation reads."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Predictions:
    """`outputs` [rows, classes] are logits, or else probabilities. `labels` index `classes`."""

    classes: tuple[str, ...]
    outputs: NDArray[np.floating]
    labels: NDArray[np.int64]
    are_logits: bool = True
    ids: NDArray[np.object_] | None = None
    groups: NDArray[np.object_] | None = None
    notices: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.labels)

    def take(self, rows: NDArray[np.integer] | NDArray[np.bool_] | slice) -> Self:
        arrays: dict[str, Any] = {
            k: v[rows] for k, v in vars(self).items() if isinstance(v, np.ndarray)
        }
        return replace(self, **arrays)
