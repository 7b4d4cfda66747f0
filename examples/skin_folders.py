"""Turn a download of HAM10000 into the folders of docs/tutorial.md.

    python skin_folders.py HAM10000

HAM10000 is by Tschandl, Rosendahl and Kittler (2018), under the licence CC BY-NC 4.0. This writes,
in the current folder:

    vienna/CLASS/   the source: one clinic's photos, in a folder for each diagnosis
    queensland/     the target: another clinic's photos, without labels
    later/CLASS/    300 more from that clinic, which stand for the photos of a later month
    answers.csv     the published diagnoses of queensland/, which stand for an expert's answers
"""

import argparse
import csv
import random
import shutil
from pathlib import Path

SOURCE_SITE, TARGET_SITE, LATER_PHOTOS = "vidir_modern", "rosendahl", 300
OUTPUTS = ("vienna", "queensland", "later", "answers.csv")


def one_photo_per_lesion(download: Path) -> list[dict[str, str]]:
    """Read the metadata, and keep each lesion's first photo, so that all are independent."""
    tables = sorted(download.rglob("HAM10000_metadata*"))
    if not tables:
        raise SystemExit(f"{download} has no HAM10000_metadata. Download it into that folder.")
    lines = tables[0].read_text("utf-8-sig").splitlines()
    rows = csv.DictReader(lines, delimiter="\t" if "\t" in lines[0] else ",")
    if "dataset" not in (rows.fieldnames or ()):
        raise SystemExit(f"{tables[0]} names no clinics. Get it from the Harvard Dataverse.")
    lesions: dict[str, dict[str, str]] = {}
    for row in rows:
        lesions.setdefault(row["lesion_id"], row)
    return list(lesions.values())


def write_folders(download: Path) -> None:
    if taken := [name for name in OUTPUTS if Path(name).exists()]:
        raise SystemExit(f"{taken[0]} exists already. Run this in another folder.")
    rows = one_photo_per_lesion(download)
    source, target = (
        [row for row in rows if row["dataset"] == site] for site in (SOURCE_SITE, TARGET_SITE)
    )
    photos = {path.stem: path for path in download.rglob("*.jpg")}
    if missing := [row["image_id"] for row in source + target if row["image_id"] not in photos]:
        raise SystemExit(f"{download} lacks {missing[0]}.jpg. Unzip both parts of the images.")

    random.Random(0).shuffle(target)
    later, target = target[:LATER_PHOTOS], target[LATER_PHOTOS:]
    for name, chosen in (("vienna", source), ("queensland", target), ("later", later)):
        for row in chosen:
            folder = Path(name) if chosen is target else Path(name, row["dx"])
            folder.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(photos[row["image_id"]], folder / f"{row['image_id']}.jpg")
        print(f"{name}: {len(chosen):,} photos")
    answers = sorted(f"{row['image_id']}.jpg,{row['dx']}\n" for row in target)
    Path("answers.csv").write_text("".join(["id,label\n", *answers]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Make the tutorial's folders from HAM10000.")
    parser.add_argument("download", type=Path, help="the folder with the metadata and the images")
    write_folders(parser.parse_args().download)
