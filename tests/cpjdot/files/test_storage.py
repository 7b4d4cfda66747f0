import errno

import pytest
import torch

from cpjdot.errors import InputError
from cpjdot.files.storage import atomic, read_json, write_json
from cpjdot.files.tensors import read_tensors, write_tensors


def test_a_failed_write_names_the_file_and_leaves_the_old_one(tmp_path):
    path = tmp_path / "summary.json"
    write_json(path, {"alpha": 0.1})
    with pytest.raises(OSError, match=r"No space.*summary\.json"), atomic(path) as temporary:
        temporary.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")
    assert read_json(path) == {"alpha": 0.1}
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("text", "cause"),
    [('{"format_version": 99}', "Upgrade"), ("{}", "no format"), ("{", "damaged")],
)
def test_json_from_a_later_release_or_damaged_is_refused(tmp_path, text, cause):
    (tmp_path / "run.json").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_json(tmp_path / "run.json")


@pytest.mark.parametrize("harm", [lambda b: b[:-1], lambda b: b[:-1] + b"\1", lambda b: b""])
def test_tensors_that_were_cut_or_altered_are_refused(tmp_path, harm):
    path = tmp_path / "checkpoint"
    write_tensors(path, {"weights": torch.ones(3)}, {"step": 4})
    tensors, header = read_tensors(path)
    assert (tensors["weights"].tolist(), header) == ([1, 1, 1], {"step": 4})
    path.write_bytes(harm(path.read_bytes()))
    with pytest.raises(InputError, match="damaged"):
        read_tensors(path)
