import base64
import io
import re

import numpy as np
from PIL import Image

from pipelines.report.evaluation import _pictures
from pipelines.report.outputs import track_report
from pipelines.report.pictures import picture_sections
from pipelines.runs.perform import evaluate_runs, perform_run, write_run
from pipelines.tracking import Run
from pipelines.tracking.journal import Journal
from tests.photos import photo_settings, photo_task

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


def test_a_runs_report_shows_held_out_images_with_their_own_labels_unless_told_not_to(tmp_path):
    task, settings = photo_task(tmp_path), photo_settings(train__workers=0)
    write_run(tmp_path / "run", perform_run(settings, task), task)
    page = (tmp_path / "run/report.html").read_text()
    figures = re.findall('alt="True class: (\\w+)" src="data:image/jpeg;base64,([^"]+)', page)
    assert len(figures) >= 4
    means = [np.mean(Image.open(io.BytesIO(base64.b64decode(t))), (0, 1)) for _, t in figures]
    colours = np.array([np.mean(Image.open(path), (0, 1)) for path in task.heldout.paths])
    for (name, _), mean in zip(figures, means, strict=True):
        assert task.classes[task.heldout.labels[np.abs(colours - mean).sum(1).argmin()]] == name

    journal = Journal(tmp_path / "run")
    journal.append("run", name="run")
    for asked in (False, True):
        track_report(Run(journal, "run", {}), tmp_path / "run/report.html", pictures=asked)
    sent = [path.read_text() for path in journal.folder.rglob("report.html")]
    assert sorted(text.count("image/jpeg") for text in sent) == [0, len(figures)]
    assert all("What is guaranteed" in text for text in sent)

    assert _pictures(evaluate_runs([tmp_path / "run"]))
    assert not _pictures(evaluate_runs([tmp_path / "run"], {"eval.pictures": 0}))
