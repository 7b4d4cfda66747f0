import shutil

import pytest
from PIL import Image

from pipelines.runs.prepare import check_data
from tests.photos import photo_settings, write_photos


@pytest.mark.parametrize("frozen", [True, False])
def test_related_images_are_noticed_whether_or_not_the_backbone_is_tuned(tmp_path, frozen):
    write_photos(tmp_path / "source", 9)
    paths = write_photos(tmp_path / "target", 100, seed=1).paths
    (tmp_path / "pool").mkdir()
    for path in paths[22:]:
        shutil.move(path, tmp_path / "pool")
    for path in paths[:22]:  # a second photo of the same thing
        Image.open(path).rotate(180).save(path.replace(".png", "b.png"))
    inputs = {f"data__{name}": str(tmp_path / name) for name in ("source", "target")}
    inputs["data__unlabeled"] = str(tmp_path / "pool")
    checked = check_data([photo_settings(model__frozen=frozen, data__shots=1, **inputs)])
    assert not checked.tasks[0].caveats
    assert "related groups" in " ".join(checked.ready_tasks()[0].caveats)
