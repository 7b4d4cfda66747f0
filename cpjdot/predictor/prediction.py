"""What a predictor returns."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cpjdot.data.domain import Domain, Texts
from cpjdot.errors import InputError


@dataclass(frozen=True)
class Prediction:
    """The prediction sets of some samples, as `Predictor.predict` returns them.

    Attributes
    ----------
    ids : ndarray of str, shape (samples,)
        The input's ids, or else its paths or row numbers.
    classes : tuple of str
        The class names, in the order of every matrix's columns.
    alpha : float
        The share of samples whose set may miss the true class.
    probabilities : ndarray of float, shape (samples, classes)
        The model's probabilities. They order the classes, and carry no guarantee themselves.
    mask : ndarray of bool, shape (samples, classes)
        Whether each class is in each sample's set.
    p_values : ndarray of float, shape (samples, classes)
        Conformal p-values. A class is in the set if its p-value exceeds α, or the lower miss rate
        at which it is protected. `never_empty` and a `confidence` add further classes.
    sets : list of list of str
        The class names in each set, likeliest first. A set can be empty.

    Examples
    --------
    >>> import numpy as np
    >>> from cpjdot.predictor import Prediction
    >>> probabilities, mask = np.array([[0.3, 0.1, 0.6]]), np.array([[True, False, True]])
    >>> prediction = Prediction(np.array(["a"]), ("mel", "bcc", "nv"), 0.1, probabilities, mask)
    >>> prediction.sets
    [['nv', 'mel']]
    >>> prediction.to_frame()["set_size"].tolist()
    [2]
    """

    ids: Texts
    classes: tuple[str, ...]
    alpha: float
    probabilities: NDArray[np.float64]
    mask: NDArray[np.bool_]
    p_values: NDArray[np.float64] | None = None

    @cached_property
    def sets(self) -> list[list[str]]:
        """The class names in each set, likeliest first. A set can be empty."""
        orders = np.argsort(-self.probabilities, axis=1, kind="stable")
        return [
            [self.classes[label] for label in order[inside[order]]]
            for order, inside in zip(orders, self.mask, strict=True)
        ]

    def to_frame(self) -> pd.DataFrame:
        """Return the prediction as a table.

        Returns
        -------
        frame : DataFrame, with one row for each sample
            The columns are `id`, `set`, `set_size`, `top_class`, then `p_<class>` and
            `pvalue_<class>` for each class.
        """
        columns = {
            "id": self.ids,
            "set": self.sets,
            "set_size": self.mask.sum(1),
            "top_class": np.array(self.classes, dtype=object)[self.probabilities.argmax(1)],
        }
        # Not p_value_<class>, which a prediction table would read as a class's probability.
        for prefix, values in {"p": self.probabilities, "pvalue": self.p_values}.items():
            if values is not None:
                names = (f"{prefix}_{name}" for name in self.classes)
                columns |= dict(zip(names, values.T, strict=True))
        return pd.DataFrame(columns)


def check_finite(samples: Domain, finite: NDArray[np.bool_]) -> None:
    if len(faulty := samples.ids[~finite]):
        raise InputError(
            f"{samples.name}: the model's output for sample {faulty[0]} is not finite. "
            "Check that its values are on the scale of the training data."
        )
