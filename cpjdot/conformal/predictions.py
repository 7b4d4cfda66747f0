"""A model's outputs for labelled samples: all that an evaluation reads."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Predictions:
    """Hold any classifier's outputs for labelled samples, so that its sets can be evaluated.

    The samples must be ones that the classifier was neither trained nor selected on.

    Parameters
    ----------
    classes : tuple of str
        The class names, in the order of the columns of `outputs`.
    outputs : float array of shape (rows, classes)
        Logits, or probabilities if `are_logits` is false.
    labels : integer array of shape (rows,)
        Each row's true class, as an index into `classes`.
    are_logits : bool, default True
        Whether `outputs` still need a softmax.
    ids : object array of shape (rows,), optional
        A name for each row.
    groups : object array of shape (rows,), optional
        Rows with one value, such as a patient's, stay on one side of each split.
    notices : tuple of str, default ()
        What a report should say about the data.

    Examples
    --------
    >>> import numpy as np
    >>> from cpjdot.data.predictions import Predictions
    >>> outputs = np.array([[0.9, 0.1], [0.3, 0.7], [0.6, 0.4]])
    >>> predictions = Predictions(("cat", "dog"), outputs, np.array([0, 1, 1]), are_logits=False)
    >>> len(predictions), predictions.take(predictions.labels == 1).outputs.shape
    (3, (2, 2))
    """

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
