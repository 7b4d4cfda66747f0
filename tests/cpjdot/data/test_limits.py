import numpy as np
import pytest

from cpjdot.data.checks.integrity import unreadable_error
from cpjdot.data.checks.overview import class_counts, describe
from cpjdot.data.coding import fit_coding
from cpjdot.data.inputs import read_samples
from cpjdot.errors import InputError
from cpjdot.settings.evaluation import EvalSettings
from tests.generated import task_of, write, write_features


@pytest.mark.parametrize(
    ("labels", "limit"),
    [
        ([f"c{n}" for n in range(1001)], "1,000 classes with fewer than two"),
        ([n / 7 for n in range(101)] * 3, "100 classes that are named by decimal"),
        ([f"c{n}" for n in range(10_001)] * 2, "10,000 classes"),
    ],
)
def test_ids_and_measurements_are_no_classes(tmp_path, labels, limit):
    source = write_features(tmp_path / "s.csv", labels)
    with pytest.raises(InputError, match=f"limit is {limit}.* ids or measurements") as refusal:
        task_of(source, write_features(tmp_path / "t.csv", labels[:2] * 20))
    assert len(str(refusal.value)) < 600


def test_the_limit_on_classes_can_be_raised(tmp_path):
    source = write_features(tmp_path / "s.csv", [f"c{n}" for n in range(1001)])
    task = task_of(source, write_features(tmp_path / "t.csv", ["c1"] * 20), max_classes=2000)
    assert len(class_counts(task)["source"]) == 1001


def test_too_many_columns_or_categories_are_refused(tmp_path):
    wide = write(tmp_path / "t.csv", ",".join(f"g{n}" for n in range(100_001)) + "\n1\n")
    with pytest.raises(InputError, match=r"100,001 columns, and the limit is 100,000.*npz"):
        read_samples(wide)
    ids = np.arange(10_001).astype(str).astype(object)[:, None]
    with pytest.raises(InputError, match="column ticket has 10,001 different values"):
        fit_coding([], np.empty((len(ids), 0)), ["ticket"], ids)


def test_long_listings_are_cut_short(tmp_path):
    message = str(unreadable_error({f"{n}.png": "empty" for n in range(500)}))
    assert "and 450 more" in message and message.count("\n") < 60
    source = write_features(tmp_path / "s.csv", [f"c{n}" for n in range(150)])
    task = task_of(source, write_features(tmp_path / "t.csv", ["c1"] * 20))
    assert "and 130 more" in describe(task, EvalSettings())
