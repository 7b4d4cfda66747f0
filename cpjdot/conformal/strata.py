"""Strata: the sets of classes whose calibration rows are ranked together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cpjdot.conformal.protection import Protection, read_protections
from cpjdot.errors import InputError
from cpjdot.settings.evaluation import Calibration, EvalSettings


@dataclass(frozen=True)
class Strata:
    """The sets of classes that share a threshold. `of_class` [classes] indexes `names`."""

    calibration: Calibration
    names: tuple[str, ...]
    of_class: NDArray[np.int64]
    protected: tuple[Protection, ...] = ()

    def count(self, labels: NDArray[np.int64]) -> NDArray[np.int64]:
        """The number of rows in each stratum."""
        return np.bincount(self.of_class[labels], minlength=len(self.names))

    def class_alphas(self, alpha: float) -> NDArray[np.float64]:
        """Return each class's miss rate [classes]: α, or less where it is protected at more."""
        alphas = np.full(len(self.of_class), alpha, dtype=np.float64)
        for protection in self.protected:
            members = list(protection.members)
            alphas[members] = alphas[members].clip(max=protection.own_alpha)
        return alphas

    def alphas(self, alpha: float) -> list[float]:
        """Return each stratum's miss rate."""
        return self.class_alphas(alpha)[np.unique(self.of_class, return_index=True)[1]].tolist()

    def rows_of(self, labels: NDArray[np.int64]) -> NDArray[np.bool_]:
        """Mark, for each class, the calibration rows that it is ranked among: [classes, rows]."""
        return self.of_class[:, None] == self.of_class[labels]

    @property
    def is_protected(self) -> NDArray[np.bool_]:
        """Mark the classes that are protected, by themselves or in a group."""
        members = [at for protection in self.protected for at in protection.members]
        return np.isin(np.arange(len(self.of_class)), members)

    @property
    def takes_extra_cases(self) -> NDArray[np.bool_]:
        """Mark the protected classes that calibrate alone, and so may have any number of cases.

        Extra cases of a class that shares its stratum would change the mix of that stratum.
        """
        return self.is_protected & (np.bincount(self.of_class)[self.of_class] == 1)


def strata_of(
    settings: EvalSettings,
    classes: Sequence[str],
    class_groups: Mapping[str, Sequence[str]] | None = None,
) -> Strata:
    """Divide the strata of `eval.calibration` until none straddles a protected class or group.

    Every stratum is then covered at its own level, which is 1 − α or more. So is any union of
    strata, whatever their shares: each protected class and group, and all classes together.
    """
    base = class_strata(settings.calibration, classes, class_groups)
    protected = read_protections(settings.protect, classes, class_groups)
    if not protected:
        return base
    parts: dict[tuple[int, tuple[str, ...]], list[int]] = {}
    for at, stratum in enumerate(base.of_class.tolist()):
        inside = tuple(protection.name for protection in protected if at in protection.members)
        parts.setdefault((stratum, inside), []).append(at)
    whole = {protection.members: protection.name for protection in protected}
    names: list[str] = []
    of_class = np.empty_like(base.of_class)
    for (stratum, inside), members in parts.items():
        of_class[members] = len(names)
        if len(members) == 1:
            names.append(classes[members[0]])
        elif tuple(members) in whole:
            names.append(whole[tuple(members)])
        elif len(members) == (base.of_class == stratum).sum():
            names.append(base.names[stratum])
        elif inside or len(base.names) > 1:
            names.append(" + ".join(classes[at] for at in members))
        else:
            names.append("the other classes")
    return Strata(base.calibration, tuple(names), of_class, protected)


def class_strata(
    calibration: Calibration,
    classes: Sequence[str],
    class_groups: Mapping[str, Sequence[str]] | None = None,
) -> Strata:
    """One stratum in all, one per class, or one per class group and one for classes in no group."""
    if calibration == "marginal":
        return Strata(calibration, ("all classes",), np.zeros(len(classes), dtype=np.int64))
    if calibration == "class":
        return Strata(calibration, tuple(classes), np.arange(len(classes)))
    if not class_groups:
        raise InputError(
            "eval.calibration=class_group needs groups of classes. Set data.class_groups, such as "
            "{benign: [nv, bkl], malignant: [mel, bcc]}, or choose marginal or class."
        )
    names = (*class_groups, "ungrouped classes")
    group_of = {name: at for at, members in enumerate(class_groups.values()) for name in members}
    used, of_class = np.unique(
        [group_of.get(name, len(class_groups)) for name in classes], return_inverse=True
    )
    return Strata(calibration, tuple(names[at] for at in used), of_class)
