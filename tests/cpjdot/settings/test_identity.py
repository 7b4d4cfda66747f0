import pytest

from cpjdot.errors import InputError
from cpjdot.settings import Settings
from cpjdot.training import train
from tests.synthetic import blob_task


def test_a_checkpoint_knows_a_weights_file_by_its_content(tmp_path):
    def launch(name):
        changes = {"method.name": "st", "train.steps": 2, "model.weights": str(tmp_path / name)}
        return train(Settings().override(changes), task, checkpoint=tmp_path / "state").history

    task = blob_task()
    for name, content in (("one", "x"), ("copy", "x"), ("other", "y")):
        (tmp_path / name).write_text(content)
    history = launch("one")
    assert launch("copy") == launch("on another node") == history
    with pytest.raises(InputError, match=r"other settings \(model\.weights\)"):
        launch("other")
