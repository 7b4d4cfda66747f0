import numpy as np
import pytest

from cpjdot.conformal.splits import draw_splits, group_codes, set_aside

LESIONS = np.random.default_rng(0).permutation(np.repeat(np.arange(20), 3))


@pytest.mark.parametrize(("per_group", "rows"), [("one", 10), ("all", 30)])
def test_no_group_crosses_a_split(per_group, rows):
    splits = draw_splits(LESIONS, 100, np.random.default_rng(1), per_group)
    for calibration, test in zip(splits.calibration, splits.test, strict=True):
        assert calibration.sum() == test.sum() == rows
        assert len(set(LESIONS[calibration])) == 10
        assert set(LESIONS[test]) == set(LESIONS) - set(LESIONS[calibration])
    assert splits.calibration.any(0).all()
    assert splits.test.any(0).all()


def test_rows_set_aside_are_whole_groups():
    aside = set_aside(LESIONS, 12, np.random.default_rng(1))
    assert aside.sum() == 12
    assert not set(LESIONS[aside]) & set(LESIONS[~aside])


def test_rows_without_a_group_stand_alone():
    groups = np.array(["a", None, "b", "a", None, ""], dtype=object)
    assert group_codes(groups, 6).tolist() == [0, 1, 2, 0, 3, 4]
