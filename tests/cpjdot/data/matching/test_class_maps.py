import numpy as np
import pytest

from cpjdot.errors import InputError
from cpjdot.settings.loading import parse_assignments
from tests.generated import caveat, class_names, notice, task_of, write_features


def remedy(text):
    """The `data` settings of the --set that a message proposes."""
    changes = parse_assignments([text.split("--set '")[1].split("'")[0]])
    return {key.removeprefix("data."): value for key, value in changes.items()}


@pytest.mark.parametrize(("source", "target"), [("012", "123"), ("123", "012")])
def test_shifted_numbering_is_noticed_and_the_remedy_works(tmp_path, source, target):
    files = (
        write_features(tmp_path / "s.csv", source),
        write_features(tmp_path / "t.csv", target * 9),
    )
    task = task_of(*files, **remedy(caveat(task_of(*files), "shifted by one")))
    assert class_names(task, task.heldout) == [source[int(n[1:]) % 3] for n in task.heldout.ids]
    assert not task.caveats


def test_leading_zeros_do_not_part_classes(tmp_path):
    source = write_features(tmp_path / "s.csv", ["00", "01", "10"])
    task = task_of(source, write_features(tmp_path / "t.csv", ["0", "1", "010"] * 9))
    assert np.bincount(task.labeled.labels).tolist() == [3, 3, 3]


def test_classes_are_renamed_merged_and_dropped(tmp_path):
    source = write_features(tmp_path / "s.csv", ["cat", "lynx", "dog", "blur"])
    target = write_features(tmp_path / "t.csv", ["Katze", "Hund", "Lynx"] * 9)
    maps = {
        "class_map": {"lynx": "cat", "blur": None},
        "target_class_map": {"katze": "cat", "hund": "dog"},
    }
    task = task_of(source, target, **maps)
    assert class_names(task, task.source) == ["cat", "cat", "dog"]
    assert class_names(task, task.heldout) == [
        ["cat", "dog", "cat"][int(n[1:]) % 3] for n in task.heldout.ids
    ]
    assert notice(task, "leaves out blur (1)")
    with pytest.raises(InputError, match=r"data.class_map names linx"):
        task_of(source, target, class_map={"linx": "cat"})


def test_minus_one_in_an_archive(tmp_path):
    def archives(labels):
        for seed, name in enumerate("st"):
            features = np.random.default_rng(seed).random((len(labels) * 9, 2))
            np.savez(tmp_path / f"{name}.npz", X=features, y=labels * 9)
        return tmp_path / "s.npz", tmp_path / "t.npz"

    task = task_of(*archives([-1, 1]))
    assert sorted(class_names(task, task.labeled)) == ["-1"] * 3 + ["1"] * 3
    files = archives([-1, 0, 1])
    task = task_of(*files, **remedy(caveat(task_of(*files), "the label -1 of 9 rows")))
    assert np.bincount(task.labeled.labels).tolist() == [3, 3, 3]
