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
    """`mask` marks each sample's set. It, `probabilities` and `p_values` are [samples, classes].

    A class is in the set if its p-value exceeds α. `never_empty` and `eval.confidence` add others.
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
        """Columns `id`, `set`, `set_size`, `top_class`, each `p_<class>`, each `pvalue_<class>`."""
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
