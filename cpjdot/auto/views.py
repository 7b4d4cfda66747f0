"""The views of a sample: which of its features a head sees, and how they are scaled.

Views are made from the source and the unlabelled target alone. The labels then weigh them.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from cpjdot.auto.features import COMPONENTS
from cpjdot.data.domain import Domain
from cpjdot.data.samples import Samples, Task
from cpjdot.models.factory import standardization

Features = NDArray[np.float32]
# From source rows, their labels and target rows, to the number that divides each column.
Scaling = Callable[[Features, NDArray[np.int64], Features], NDArray[np.floating]]

# The length of the sheet's columns beside the image's features, which have length 1.
SIDE_LENGTH = 0.3
# As a share of a column's mean. Less is rounding, which differs between training and predicting.
LEAST_SPREAD = 1e-4
TREES, LEAF_ROWS = 50, 3


@dataclass(frozen=True)
class ViewPlan:
    """A view that is yet to be fitted. `inputs` name the matrices that stand side by side in it."""

    name: str
    inputs: tuple[str, ...]
    scaling: Scaling


def plain_view(standardize: str) -> ViewPlan:
    return ViewPlan("features", ("features",), partial(_standard_scale, standardize))


def plan_views(task: Task, standardize: str) -> list[ViewPlan]:
    """List every view that the task's samples can fill."""
    widths = {name: own.shape[1] for name, own in named_inputs(task.source).items()}

    def joined(name: str, *inputs: str) -> ViewPlan:
        lengths = [SIDE_LENGTH if own == "side" else 1.0 for own in inputs]
        return ViewPlan(name, inputs, partial(_joint_scale, [widths[n] for n in inputs], lengths))

    plans = [plain_view(standardize)]
    if "layers" in widths:
        plans.append(joined("several layers", "layers"))
    elif task.source.paths is None and 1 < widths["features"] <= COMPONENTS:
        # In a wide embedding, no single column matters more than the others.
        plans.append(ViewPlan("columns weighted by trees", ("features",), _tree_scale))
    if "side" in widths:
        plans.append(
            joined("image and sheet", "layers" if "layers" in widths else "features", "side")
        )
    # Tuning forgets some of what the early layers know, so they stay beside it.
    beside = ("layers",) if "layers" in widths else ()
    return plans + [joined(name, *beside, name) for name in task.source.tuned]


def named_inputs(samples: Samples | Domain) -> dict[str, Features]:
    """Return the matrices that these samples have, by name."""
    found = {"features": samples.features, "layers": samples.layers, "side": samples.side}
    found |= samples.tuned if isinstance(samples, Samples) else {}
    return {name: matrix for name, matrix in found.items() if matrix is not None}


def side_by_side(inputs: Mapping[str, Features], names: Sequence[str]) -> Features:
    return inputs[names[0]] if len(names) == 1 else np.hstack([inputs[name] for name in names])


def _standard_scale(kind: str, source: Features, _: NDArray[np.int64], target: Features) -> NDArray:
    if kind == "none":
        return np.ones(source.shape[1])
    return standardization(np.vstack([source, target]), kind)[1]


def _joint_scale(
    widths: Sequence[int],
    lengths: Sequence[float],
    source: Features,
    _: NDArray[np.int64],
    target: Features,
) -> NDArray:
    """Give all columns of an input the same spread, and each input its length."""
    mean, spread = standardization([source, target], "feature")
    return np.maximum(spread, LEAST_SPREAD * np.abs(mean)) * np.repeat(
        np.sqrt(widths) / lengths, widths
    )


def _tree_scale(source: Features, labels: NDArray[np.int64], target: Features) -> NDArray:
    """Stretch each column by how much extra trees, grown on the source, rely on it."""
    from sklearn.ensemble import ExtraTreesClassifier

    forest = ExtraTreesClassifier(TREES, min_samples_leaf=LEAF_ROWS, random_state=0)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The number of unique classes")
        importances = forest.fit(source, labels).feature_importances_
    return standardization([source, target], "feature")[1] / (np.nan_to_num(importances) + 1e-6)
