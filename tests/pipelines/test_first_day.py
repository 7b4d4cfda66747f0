"""How many labels it takes, and what happens when more of them arrive."""

import json
import logging
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom

from cpjdot.conformal.planning import labels_for_cases
from cpjdot.errors import InputError
from cpjdot.files.storage import read_json
from cpjdot.models.extractor import Extractor
from cpjdot.predictor import Predictor
from pipelines import check, train
from pipelines.report import page
from pipelines.report.backlog import backlog_section
from pipelines.runs import perform
from tests.generated import write_features
from tests.photos import TINY, write_photos


def checked(folder, labels, *flags):
    source = write_features(folder / "source.csv", "aaab" * 5)
    target = write_features(folder / "target.csv", [*labels, *[None] * (300 - len(labels))])
    check.main([f"--source={source}", f"--target={target}", f"--out={folder / 'out'}", *flags])
    return json.loads((folder / "out/check.json").read_text())["plan"]


@pytest.mark.parametrize(("cases", "share"), [(1, 0.5), (9, 0.03), (19, 0.25), (4, 1.0)])
def test_labels_for_cases_is_the_fewest_that_suffice_nine_times_in_ten(cases, share):
    labels = labels_for_cases(cases, share)
    assert binom.sf(cases - 1, labels, share) >= 0.9 > binom.sf(cases - 1, labels - 1, share)


def test_check_says_what_labels_promise_and_what_more_would(tmp_path, capsys):
    plan = checked(tmp_path, "a" * 36 + "b" * 4, "--config=auto", "--protect=b", "--within=2%")
    assert (plan["labels"], plan["margins"]) == (40, [{"margin": 0.02, "labels": 602}])
    [row] = plan["protected"]
    assert (row["missing_cases"], row["more_labels"]) == (5, labels_for_cases(5, 0.1))
    printed = capsys.readouterr().out
    assert "takes 602 labels (562 more)" in printed and "has 4 cases, and needs 5 more" in printed


def test_a_target_without_labels_gets_a_count_and_a_command(tmp_path, capsys, caplog):
    caplog.set_level(logging.INFO)
    plan = checked(tmp_path, "", "--protect=b:99%")
    [row] = plan["protected"]
    assert (row["missing_cases"], row["share"], row["share_from"]) == (99, 0.25, "source")
    assert re.search(r"cpjdot label --source .* --count 300\n", capsys.readouterr().out)
    assert "try --config auto" in caplog.text
    caplog.clear()
    checked(tmp_path, "", "--config=auto")
    assert "--count 90\n" in capsys.readouterr().out and "try --config" not in caplog.text


def interrupt(*_, **__):
    raise KeyboardInterrupt


def test_a_top_up_embeds_nothing_keeps_the_earlier_result_and_shows_both(
    tmp_path, store, capsys, monkeypatch
):
    def launch(labels):
        pd.DataFrame({"id": ids, "label": names})[:labels].to_csv(sheet, index=False)
        train.main(flags)

    write_photos(tmp_path / "source", 12)
    photos, sheet, out = write_photos(tmp_path / "all", 45, 1), tmp_path / "l.csv", tmp_path / "out"
    (target := tmp_path / "target").mkdir()
    paths = [Path(path) for path in photos.paths]
    ids, names = [p.name for p in paths], [p.parent.name for p in paths]
    for path in paths:
        path.rename(target / path.name)
    flags = [f"--source={tmp_path / 'source'}", f"--target={target}", f"--labels={sheet}"]
    flags += ["--config=auto", f"--out={out}", f"--tracking-uri={store.uri}"]
    flags += [
        f"--set=model.{text}" for text in (f"backbone={TINY}", "weights=none", "image_size=14")
    ]
    launch(12)
    first = read_json(out / "summary.json")
    with pytest.raises(InputError, match="takes more labels for the same inputs"):
        launch(11)

    monkeypatch.setattr(Extractor, "extract", lambda *_: pytest.fail("It embedded again."))
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(perform, "perform_run", interrupt)
        launch(20)
    launch(30)
    assert [path.name for path in (out / "earlier").iterdir()] == ["1"]
    assert read_json(out / "earlier/1/summary.json") == first
    counts = [len(Predictor.load(f).calibration_labels) for f in (out / "earlier/1", out)]
    assert counts == [12, 30]
    assert "labels 12 → 30; set size" in capsys.readouterr().out
    assert "Before and after" in (out / "report.html").read_text()


def test_the_backlog_is_listed_by_class_and_size_and_its_names_stay_local(tmp_path):
    sets = np.array([[1, 0, 0]] * 25 + [[1, 1, 0]] * 2 + [[0, 0, 0]], dtype=bool)
    ids, paths = [f"<i>{row}" for row in range(28)], write_photos(tmp_path, 28).paths
    section = backlog_section(ids, sets, ("<b>nv", "mel", "df"), paths=paths, pictures=1)
    page.write_page(tmp_path / "report.html", "", "", [section])
    html = (tmp_path / "report.html").read_text()
    assert re.findall("<summary>(.*?)</summary>", html) == [
        *("&lt;b&gt;nv: in 27 sets", "Sets of 1 class: 25 samples", "Sets of 2 classes: 2 samples"),
        *("mel: in 2 sets", "Sets of 2 classes: 2 samples", "Empty sets: 1 sample"),
    ]
    assert "&lt;i&gt;19<" in html and "&lt;i&gt;20<" not in html and "has 5 more" in html
    assert html.count("image/jpeg") == 4
    assert not re.search("image/jpeg|&lt;i&gt;", page.without_private(html))
