import numpy as np
import pytest

from cpjdot.data.predictions import (
    Predictions,
    read_predictions,
    read_stored_logits,
    write_predictions,
)
from cpjdot.errors import InputError
from cpjdot.settings.data import DataSettings
from tests.generated import caveat, notice, write

HEADER = "id,label,p_cat,p_dog\n"
CLEAN = HEADER + "a,cat,0.75,0.25\nb,dog,0,1\n"


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "table.csv").write_text(text, encoding)
        return read_predictions(tmp_path / "table.csv")

    return read


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN, "utf-8"),
        (CLEAN, "utf-16"),
        (CLEAN.replace(",", ";").replace(".", ","), "utf-8-sig"),
        (CLEAN.replace(HEADER, " ID , Label ,P_CAT, P dog\n"), "utf-8"),
        ("Predictions of May\n\n" + CLEAN.replace("\nb", "\n\nb"), "utf-8"),
        (",id,label,p_cat,p_dog,note\n0,a,cat,0.75,0.25,x\n1,b,dog,0,1,y\n", "utf-8"),
    ],
)
def test_ordinary_spellings_give_the_same_table(read, text, encoding):
    predictions = read(text, encoding)
    assert predictions.classes == ("cat", "dog")
    assert predictions.outputs.tolist() == [[0.75, 0.25], [0, 1]]
    assert (predictions.labels.tolist(), predictions.ids.tolist()) == ([0, 1], ["a", "b"])
    assert not predictions.are_logits


def test_numeric_labels_match_by_name_and_not_by_position(read):
    predictions = read("label,logit_10,logit_1\n1.0,-2,3\n10.0,5,1\n")
    assert (predictions.classes, predictions.labels.tolist()) == (("10", "1"), [1, 0])


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("c,cat,1.5,-0.5", r"row 4, column 'p_cat': 1\.5 is not a probability"),
        ("c,cat,1,-0.2", r"row 4, column 'p_dog': -0\.2 is not a probability"),
        ("c,cat,0.5,0.3", r"row 4, columns 'p_cat' to 'p_dog'.* sum to 0\.8"),
        ("c,cat,0.5,NaN", "row 4, column 'p_dog'"),
        ("c,cat,,1", "row 4, column 'p_cat'"),
        ("c,cat,inf,0", "row 4, column 'p_cat'"),
        ("c,cow,0.5,0.5", "row 4, column 'label': 'cow' is not one of the classes"),
        ("c,,0.5,0.5", "row 4, column 'label' is empty"),
    ],
)
def test_bad_cells_are_refused_by_row_and_column(read, row, message):
    with pytest.raises(InputError, match=message):
        read(f"{CLEAN}{row}\n")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("label,cat,dog\ncat,1,0\n", "p_<class> or logit_<class>"),
        ("label,p_cat,logit_dog\ncat,1,0\n", "both probability and logit"),
        ("truth,p_cat,p_dog\ncat,1,0\n", "no label column"),
        (HEADER, "no rows|no data|empty"),
    ],
)
def test_bad_layouts_are_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_doubtful_tables_get_a_notice(read):
    assert "look like probabilities" in read(CLEAN.replace("p_", "logit_")).notices[-1]
    assert "add a group column" in read(CLEAN + "a,cat,0.5,0.5\n").notices[-1]


def test_a_written_table_reads_back_exactly_and_a_cut_one_is_refused(tmp_path):
    path, logits = tmp_path / "p.parquet", np.array([[0.1, -2], [3, 1e-9]], dtype=np.float32)
    ids, groups = np.array(["007", "8"], dtype=object), np.array(["g", None], dtype=object)
    written = Predictions(("=1+1", "皮肤"), logits, np.array([1, 0]), ids=ids, groups=groups)
    write_predictions(path, written)
    for read_back in (read_predictions(path), read_stored_logits(path, written.classes)):
        np.testing.assert_equal(vars(read_back), vars(written))
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(InputError, match="damaged"):
        read_stored_logits(path, written.classes)


@pytest.mark.parametrize(
    ("column", "marks"),
    [
        ("split", "train,test,"),
        ("Data Set", "Training,calibration,TEST"),
        ("is_train", "True,False,0"),
    ],
)
def test_training_rows_never_calibrate_unannounced(tmp_path, column, marks):
    rows = map("{},{},0.5,0.5,{}".format, "abc", ["cat", "dog", "cat"], marks.split(","))
    path = write(tmp_path / "t.csv", "\n".join([f"{HEADER.strip()},{column}", *rows]))
    predictions = read_predictions(path)
    assert list(predictions.ids) == ["b", "c"]
    assert notice(predictions, f"marks 1 row as training rows in {column}. They are left out")
    every = read_predictions(path, data=DataSettings(use_splits=False))
    assert len(every) == 3 and caveat(every, "and they calibrate")


def test_a_patient_column_groups_predictions(tmp_path):
    rows = (f"{row // 2},{'val' if row else 'train'},cat,0.5,0.5" for row in range(12))
    path = write(tmp_path / "t.csv", "\n".join(["PatientID,split,y_true,p_cat,p_dog", *rows]))
    predictions = read_predictions(path)
    assert list(predictions.groups) == [str(row // 2) for row in range(1, 12)]
    assert caveat(predictions, "trained on other rows of 1 evaluated group: 0")
    assert caveat(predictions, "11 evaluated rows as validation rows")
    with pytest.raises(InputError, match="no such column"):
        read_predictions(path, data=DataSettings(group_by="ward"))


def with_column(name, cells):
    return f"{name},label,p_cat,p_dog\n" + "".join(f"{cell},cat,1,0\n" for cell in cells)


def test_training_rows_are_left_out_whatever_their_column_is_called(read):
    assert len(read(with_column("cohort", ["train", "Train", "test"])).labels) == 1
    assert len(read(with_column("guess", ["train", "bus", "test"])).labels) == 3


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("is_test", ["False", "False", "True"]),
        ("holdout", [0, 0, 1]),
        ("path", ["x/train/1.png", "x/train/2.png", "x/test/1.png"]),
    ],
)
def test_rows_that_may_have_trained_are_announced(read, name, cells):
    assert "2 evaluated rows" in caveat(read(with_column(name, cells)), "If the model trained")


@pytest.mark.parametrize("name", ["id", "file_name"])
def test_subjects_in_ids_and_paths_group(read, name):
    cells = [f"patient_{row // 2}/{row}.png" for row in range(10)]
    assert list(read(with_column(name, cells)).groups) == [cell[:9] for cell in cells]
