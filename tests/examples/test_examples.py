"""The programs in examples/, run as a user runs them."""

import csv
import re
import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_the_first_day_gives_small_sets_that_cover(capsys):
    runpy.run_path(str(EXAMPLES / "first_day.py"), run_name="__main__")
    found = re.findall(r"set size ([\d.]+), coverage ([\d.]+)%", capsys.readouterr().out)
    assert len(found) == 3
    assert all(float(size) < 2 and 85 < float(coverage) < 98 for size, coverage in found)


def test_the_skin_folders_hold_each_lesion_once_and_hide_the_targets_labels(tmp_path, monkeypatch):
    images, sites = tmp_path / "HAM/part_1", ["vidir_modern"] * 5 + ["rosendahl"] * 310 + ["other"]
    images.mkdir(parents=True)
    lines = ["lesion_id,image_id,dx,dataset"]
    for lesion, site in enumerate(sites):
        for photo in (f"{lesion}a", f"{lesion}b"):
            (images / f"{photo}.jpg").touch()
            lines.append(f"L{lesion},{photo},{('nv', 'mel')[lesion % 2]},{site}")
    (tmp_path / "HAM/HAM10000_metadata").write_text("\n".join(lines))
    monkeypatch.chdir(tmp_path)
    write_folders = runpy.run_path(str(EXAMPLES / "skin_folders.py"))["write_folders"]
    write_folders(Path("HAM"))

    def names(pattern):
        return {path.name for path in tmp_path.glob(pattern)}

    assert names("vienna/mel/*") == {"1a.jpg", "3a.jpg"} and len(names("later/*/*")) == 300
    assert names("queensland/*") | names("later/*/*") == {f"{n}a.jpg" for n in range(5, 315)}
    answers = dict(list(csv.reader(Path("answers.csv").read_text().splitlines()))[1:])
    assert answers == {name: ("nv", "mel")[int(name[:-5]) % 2] for name in names("queensland/*")}
    with pytest.raises(SystemExit, match="exists already"):
        write_folders(Path("HAM"))


def test_sets_are_checked_against_their_own_answers(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("sets.csv").write_text('id,set,set_size\n01,"[""a"", ""b""]",2\n02,"[""ab""]",1\n')
    Path("answers.csv").write_text("id,label\n02,a\n03,b\n01,b\n")
    monkeypatch.setattr("sys.argv", ["check_sets.py", "sets.csv", "answers.csv"])
    runpy.run_path(str(EXAMPLES / "check_sets.py"), run_name="__main__")
    assert capsys.readouterr().out.splitlines() == [
        "2 sets of mean size 1.50 cover 50.0%",
        "  a: 0.0% (0 of 1)",
        "  b: 100.0% (1 of 1)",
    ]
