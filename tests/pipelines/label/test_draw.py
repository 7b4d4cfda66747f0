"""The draw and its sheet, and what training makes of them."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chisquare

from cpjdot.data.domain import Domain, blanks, texts
from cpjdot.data.load import load_task
from cpjdot.data.splitting.draws import Draw
from cpjdot.errors import InputError
from pipelines.label.__main__ import draw_sheet, main
from tests.photos import write_photos


def labelled(clinic, count=30, **answers):
    """Draw, and fill in the truth, or `answers` such as row3="?". Return the drawn ids."""
    draw_sheet(clinic.settings(), count)
    sheet = clinic.read()
    sheet["label"] = [answers.get(f"row{at}", clinic.truth[n]) for at, n in enumerate(sheet.id)]
    sheet.to_csv(clinic.sheet, index=False)
    return sheet.id.tolist()


def test_every_group_is_as_likely_as_another_whatever_its_size_or_labels():
    groups, labels = texts("aaaabbcd"), texts(["x", *blanks(7)])
    target = Domain("t", texts("01234567"), labels, groups)
    draws = [Draw(seed).extended(target, 1).extended(target, 2).ids for seed in range(2000)]
    assert all(len({groups[int(name)] for name in ids}) == 2 for ids in draws)
    counts = Counter(name for ids in draws for name in ids)
    expected = 1000 / np.array([4, 4, 4, 4, 2, 2, 1, 1])
    assert chisquare([counts[name] for name in target.ids], expected).pvalue > 0.001


def test_a_larger_count_adds_to_the_draw_and_keeps_what_a_spreadsheet_saved(clinic, capsys):
    main([*clinic.flags, "--count=10", "--no-page"])
    first = clinic.read()
    assert list(first) == ["id", "label"] and set(first.label) == {""} and len(first) == 10
    assert "--config auto --source" in capsys.readouterr().out
    saved = first.assign(id=first.id.astype(int), label=["well"] * 4 + [""] * 6, note="é")
    saved[::-1].to_csv(clinic.sheet, index=False, sep=";", encoding="utf-8-sig")

    main([*clinic.flags, "--count=25", "--no-page"])
    grown = clinic.read()
    assert grown[:10].to_dict("list") == saved.assign(id=first.id)[::-1].to_dict("list")
    assert len({int(name) // 2 for name in grown.id}) == len(grown) == 25
    main([*clinic.flags, "--count=5", "--no-page"])
    assert clinic.read().equals(grown)
    assert len(draw_sheet(clinic.settings(), 1000).answers()) == 60


def test_a_target_without_labels_is_sent_to_the_command(clinic):
    draw_sheet(clinic.settings(), 10)
    with pytest.raises(InputError, match=r"has no labels.*`cpjdot label`"):
        load_task(clinic.settings())


def test_skipped_samples_are_a_caveat_and_stopping_early_is_none(clinic):
    ids = labelled(clinic, row28="", row29="")
    task = load_task(clinic.settings())
    assert sorted(task.validation.ids) == sorted(ids[:28]) and not task.caveats
    assert "the last 2 of 30" in " ".join(task.notices)
    labelled(clinic, row3="?", row7="", row29="?")
    [caveat] = load_task(clinic.settings()).caveats
    assert "3 of the 30 drawn" in caveat and "up to 10.0 points lower" in caveat


def test_drawn_samples_that_have_gone_are_a_caveat(clinic):
    ids, file = labelled(clinic), clinic.folder / "target.csv"
    for path in (file, clinic.sheet):
        pd.read_csv(path, dtype=str).query("id != @ids[0]").to_csv(path, index=False)
    assert f"lacks 1 of the 30 samples that labels.draw drew: {ids[0]}" in " ".join(
        load_task(clinic.settings()).caveats
    )


def test_labels_from_outside_the_draw_only_train_unless_random_or_protected(clinic):
    drawn = labelled(clinic)
    sibling = f"{int(drawn[0]) ^ 1:03}"
    others = [n for n in list(clinic.truth)[::2] if {n, f"{int(n) + 1:03}"}.isdisjoint(drawn)][:12]
    ill = [name for name in others if clinic.truth[name] == "<b>ill</b>"]
    picked = pd.DataFrame(
        [(n, clinic.truth[n]) for n in (*others, sibling)], columns=["id", "label"]
    )
    picked.to_csv(clinic.folder / "picked.csv", index=False)

    def parts(*flags):
        task = load_task(clinic.settings(f"--labels={clinic.folder / 'picked.csv'}", *flags))
        return set(task.validation.ids) | set(task.heldout.ids), set(task.labeled.ids)

    assert parts() == parts("--config=mnist-digits") == ({*drawn}, {*others})
    assert (
        load_task(clinic.settings(f"--labels={clinic.folder / 'picked.csv'}")).picked_labels == 12
    )
    assert ill and parts("--protect=<b>ill</b>") == ({*drawn, *ill}, {*others} - {*ill})
    calibrating, training = parts("--random-labels")
    assert len(calibrating) == 42 and calibrating > {*others} and not training
    labelled(clinic, **{f"row{at}": "" for at in range(30)})
    with pytest.raises(InputError, match="None of the samples that were drawn"):
        parts()
    clinic.sheet.with_suffix(".draw").unlink()  # without a record, every label counts
    assert parts()[0] == {*others, sibling}


def test_a_sheet_inside_a_folder_of_images_needs_no_flag(clinic, tmp_path):
    write_photos(tmp_path / "old", 6)
    for path in write_photos(tmp_path / "new", 12, seed=1).paths:
        (tmp_path / path).rename(tmp_path / "new" / (tmp_path / path).name)
    clinic.sheet = tmp_path / "new" / "labels.csv"
    clinic.flags = [f"--source={tmp_path / 'old'}", f"--target={tmp_path / 'new'}"]
    sheet = draw_sheet(clinic.settings(f"--labels={clinic.sheet}"), 4)
    sheet.write({0: "red", 1: "?", 2: "blue"})
    task = load_task(clinic.settings())
    assert len(task.validation) == 2 and "1 of the 3 drawn" in task.caveats[0]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("labels.xlsx", None, "is no .csv file"),
        ("notes.csv", "id,comment\n001,mine\n", "no column named label"),
        ("other.csv", "id,label\nelsewhere,well\n", "names no sample"),
    ],
)
def test_a_file_that_is_no_sheet_of_this_target_is_left_alone(clinic, name, content, message):
    path = clinic.folder / name
    if content:
        path.write_text(content)
    with pytest.raises(InputError, match=message):
        main([*clinic.flags[:2], f"--labels={path}", "--no-page"])
    assert not path.with_suffix(".draw").exists() and (not content or path.read_text() == content)
