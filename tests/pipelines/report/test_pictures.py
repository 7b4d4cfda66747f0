import base64
import io
import re

import numpy as np
from PIL import Image

from pipelines.report.pictures import picture_sections

CLASSES = ("cat", "<b>dog")


def test_each_kind_shows_its_own_images_with_their_sets_as_text(tmp_path):
    sets = np.array([[1, 0], [1, 1], [0, 1], [0, 0], [1, 0]], dtype=bool)
    labels, paths = np.array([0, 1, 0, -1, 0]), [tmp_path / f"{row}.jpg" for row in range(5)]
    for row, path in enumerate(paths[:4]):  # the last has gone
        Image.new("L", (900, 600), 60 * row).save(path, comment="Ann's mole")

    [section] = picture_sections(paths, sets, labels, CLASSES, count=2)
    shown = []
    for block in section.blocks[1:-1:2]:
        files = [base64.b64decode(text) for text in re.findall('base64,([^"]+)', block)]
        assert not any(b"mole" in file for file in files)
        images = [Image.open(io.BytesIO(file)) for file in files]
        assert {image.size for image in images} == {(220, 147)}
        shown.append({round(image.getpixel((0, 0))[0] / 60) for image in images})
    assert shown == [{0}, {1}, {2, 3}]
    assert "{cat, &lt;b&gt;dog}" in section.blocks[3]

    assert picture_sections(paths, sets, labels, CLASSES, count=0) == []
    assert picture_sections(None, sets, labels, CLASSES) == []
