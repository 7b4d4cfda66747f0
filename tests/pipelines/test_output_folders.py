from pathlib import Path

import pytest

from cpjdot.errors import InputError
from pipelines.command.cli import output_folder
from pipelines.command.folder_lock import locked
from pipelines.command.output_file import output_file


def test_commands_that_start_together_get_their_own_folders():
    assert len({output_folder(None, "train") for _ in range(5)}) == 5


def test_a_refused_job_leaves_the_lock_in_force(tmp_path):
    with locked(tmp_path):
        for _ in range(2):
            with pytest.raises(InputError, match="Another job is running"), locked(tmp_path):
                pass


def test_a_job_that_writes_nothing_leaves_no_trace(tmp_path):
    (tmp_path / "mine").touch()
    for folder in (tmp_path, tmp_path / "new"):
        with locked(folder):
            pass
    assert list(tmp_path.iterdir()) == [tmp_path / "mine"]


@pytest.mark.parametrize("uri", ["s3://bucket/run.csv", "gs://bucket/run.csv", "abfss://a@b/c.csv"])
def test_a_bucket_is_never_taken_for_a_local_folder(uri):
    with pytest.raises(InputError, match="Mount the bucket"):
        output_folder(Path(uri), "train")
    with pytest.raises(InputError, match="Mount the bucket"):
        output_file(Path(uri), [".csv"], lambda _: True)
