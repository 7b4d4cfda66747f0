import json

import pytest

from cpjdot.data.domain import Expected
from cpjdot.data.inputs import read_samples
from cpjdot.data.load import load_task
from cpjdot.data.matching.diagnoses import ham10000_class
from cpjdot.errors import InputError
from cpjdot.settings.data import DataSettings
from cpjdot.settings.loading import load_settings
from tests.generated import notice, write, write_image


def labels(samples):
    return dict(zip(samples.ids, samples.labels, strict=True))


def write_ham10000(folder, sites=True):
    rows = ["lesion_id,image_id,dx,dataset"]
    for number in range(48):
        write_image(folder / f"HAM10000_images_part_{number % 2 + 1}/ISIC_{number:07d}.jpg")
        diagnosis = ["nv", "mel", "bcc"][number // 2 % 3]
        site = "vidir_modern" if number < 12 else "rosendahl"
        rows.append(f"HAM_{number // 2},ISIC_{number:07d},{diagnosis},{site}")
    write_image(folder / "segmentations/ISIC_0000000_segmentation.png")
    write(folder / "ISIC2018_Task3_Test_GroundTruth.csv", "lesion_id,image_id,dx\nT,ISIC_9,nv\n")
    lines = rows if sites else (row.rpartition(",")[0] for row in rows)
    write(folder / "HAM10000_metadata.csv", "\n".join(lines))
    return folder


def test_ham10000_site_to_site(tmp_path):
    changes = {"data.root": str(write_ham10000(tmp_path)), "data.shots": 2}
    task = load_task(load_settings("ham10000-sites", changes))
    assert task.classes == ("bcc", "mel", "nv")
    assert sorted(task.source.groups) == sorted(f"HAM_{number // 2}" for number in range(12))
    assert task.class_groups == {"benign": ["nv"], "malignant": ["bcc", "mel"]}
    assert task.conflicts.astype(int).tolist() == [[0, 0, 1], [0, 0, 1], [1, 1, 0]]
    with pytest.raises(InputError, match=r"no site graz. Choose from rosendahl \(36\)"):
        read_samples(tmp_path / "graz")


def test_ham10000_without_sites(tmp_path):
    assert len(read_samples(write_ham10000(tmp_path, sites=False))) == 48
    with pytest.raises(InputError, match="no dataset column"):
        read_samples(tmp_path / "rosendahl")


def test_ph2(tmp_path):
    rows = ["||   Name || Histological Diagnosis || Clinical Diagnosis || Asymmetry | Dots ||"]
    for name, histology, code in (
        ("IMD003", "", 0),
        ("IMD002", "Dysplastic", 1),
        ("IMD058", "", 2),
    ):
        rows.append(f"|| {name} || {histology:>22} || {code:>18} ||         2 |    A ||")
        case = tmp_path / "PH2Dataset/PH2 Dataset images" / name
        write_image(case / f"{name}_Dermoscopic_Image/{name}.bmp")
        write_image(case / f"{name}_lesion/{name}_lesion.bmp")
    legend = ["", "Legends for Clinical Diagnosis:", "\t0 - Common Nevus;"]
    write(tmp_path / "PH2Dataset/PH2_dataset.txt", "\r\n".join(rows + legend))
    found = {
        name.rpartition("/")[2]: label for name, label in labels(read_samples(tmp_path)).items()
    }
    assert found == {"IMD003.bmp": "nv", "IMD002.bmp": "nv", "IMD058.bmp": "mel"}


def test_derm7pt(tmp_path):
    release = tmp_path / "release_v0"
    for name in ("FCL/Fcl068.jpg", "AAA/Fcl068.jpg", "NEL/Nel025.JPG", "NEL/Nel026.jpg", "A/b.jpg"):
        write_image(release / "images" / name, "JPEG")
    table = write(
        release / "meta/meta.csv",
        "case_num,diagnosis,clinic,derm\n"
        "1,melanoma (less than 0.76 mm),AAA/Fcl068.jpg,FCl/Fcl068.jpg\n"
        "2,reed or spitz nevus,NEL/Nel026.jpg,NEL/Nel025.jpg\n"
        "3,miscellaneous,A/a.jpg,A/b.jpg\n",
    )
    samples = read_samples(release)
    assert labels(samples) == {"images/FCL/Fcl068.jpg": "mel", "images/NEL/Nel025.JPG": "nv"}
    assert list(samples.groups) == ["1", "2"]
    assert "miscellaneous (1)" in notice(samples, "2 of its 3 records")
    assert list(read_samples(tmp_path).paths) == list(read_samples(table).paths)


ISIC_TABLES = {
    "older": "isic_id,diagnosis,lesion_id\nISIC_1,nevus,L\nISIC_2,melanoma,\nISIC_3,scar,\n"
    "ISIC_4,nevus,\n",
    "current": "isic_id,diagnosis_1,diagnosis_3,lesion_id\nISIC_1,Benign,Nevus,L\n"
    'ISIC_2,Malignant,"Melanoma, NOS",\nISIC_3,Benign,,\nISIC_4,Benign,Nevus,\n',
    "challenge": "image,MEL,NV,SCC\nISIC_1,0.0,1.0,0.0\nISIC_2_downsampled,1.0,0.0,0.0\n"
    "ISIC_3,0.0,0.0,1.0\nISIC_4,0.0,1.0,0.0\n",
}


@pytest.mark.parametrize("layout", ISIC_TABLES)
def test_isic_tables(tmp_path, layout):
    name = "ISIC_2019_GroundTruth.csv" if layout == "challenge" else "metadata.csv"
    table = write(tmp_path / name, ISIC_TABLES[layout])
    write(tmp_path / "ISIC_2019_Metadata.csv", "image,lesion_id\nISIC_1,L\n")
    with pytest.raises(InputError, match=r"0 of its 4 records .* No image"):
        read_samples(table)
    for number in (1, 2, 3):
        write_image(tmp_path / f"ISIC_{number}.jpg")
    samples = read_samples(tmp_path)
    assert labels(samples) == {"ISIC_1.jpg": "nv", "ISIC_2.jpg": "mel"}
    assert list(samples.groups) == ["L", None]
    assert "for 1: ISIC_4. Outside HAM10000's classes are 1" in notice(samples, "2 of its 4")


def test_isic_records_beside_the_images(tmp_path):
    for number, diagnosis in enumerate(["nevus", "melanoma", None]):
        record = {"meta": {"clinical": {"diagnosis": diagnosis, "benign_malignant": "benign"}}}
        write(write_image(tmp_path / f"ISIC_{number}.jpg").with_suffix(".json"), json.dumps(record))
    samples = read_samples(tmp_path)
    assert labels(samples) == {"ISIC_0.jpg": "nv", "ISIC_1.jpg": "mel"}
    assert notice(samples, "no diagnosis (1)")
    assert list(read_samples(tmp_path, every_image=True).labels) == ["nv", "mel", None]


def test_somebodys_own_metadata_does_not_make_a_known_data_set(tmp_path):
    write_image(tmp_path / "cat/1.jpg")
    write(tmp_path / "metadata.csv", "camera,day\n")
    assert labels(read_samples(tmp_path)) == {"cat/1.jpg": "cat"}


@pytest.mark.parametrize(
    ("diagnosis", "expected"),
    [
        ("melanoma metastasis", "mel"),
        ("Melanoma in situ", "mel"),
        ("blue nevus", "nv"),
        ("Solar or actinic keratosis", "akiec"),
        ("Squamous cell carcinoma in situ", "akiec"),
        ("Lichen planus like keratosis", "bkl"),
        ("vascular lesion", "vasc"),
        ("Squamous cell carcinoma, Invasive", None),
        ("Atypical melanocytic neoplasm", None),
        ("Epidermal nevus", None),
        ("melanosis", None),
        ("lentigo", None),
    ],
)
def test_diagnoses(diagnosis, expected):
    assert ham10000_class(diagnosis) == expected


def test_the_archive_is_grouped_by_patient_before_lesion(tmp_path):
    rows = ["ISIC_0,Nevus,L0,P", "ISIC_1,Nevus,L1,P", "ISIC_2,Nevus,L2,", "ISIC_3,Nevus,,"]
    write(tmp_path / "metadata.csv", "\n".join(["isic_id,diagnosis_3,lesion_id,patient_id", *rows]))
    for number in range(4):
        write_image(tmp_path / f"ISIC_{number}.jpg")
    assert list(read_samples(tmp_path).groups) == ["P", "P", "lesion_id L2", None]
    released = read_samples(tmp_path, DataSettings(group_by="group"))
    assert list(released.groups) == ["L0", "L1", "L2", None]
    assert "patient_id is ignored" in released.grouping.ignored[0]


def test_the_challenge_of_2018_keeps_its_lesions_in_a_second_table(tmp_path):
    write(tmp_path / "T_GroundTruth/T_GroundTruth.csv", "image,MEL,NV\nISIC_0,1,0\nISIC_1,0,1\n")
    write(tmp_path / "T_LesionGroupings.csv", "image,lesion_id\nISIC_1,B\nISIC_0,A\n")
    for number in range(2):
        write_image(tmp_path / f"T_Input/ISIC_{number}.jpg")
    assert list(read_samples(tmp_path).groups) == ["A", "B"]
    (tmp_path / "T_LesionGroupings.csv").unlink()
    assert "no lesion_id says which" in read_samples(tmp_path).grouping.ignored[0]


def test_the_challenge_of_2020(tmp_path):
    write(
        tmp_path / "train.csv",
        "image_name,patient_id,sex,diagnosis,benign_malignant,target\nISIC_0,P,male,nevus,benign,0\n"
        "ISIC_1,P,male,melanoma,malignant,1\nISIC_2,Q,,unknown,benign,0\n",
    )
    write(tmp_path / "test.csv", "image_name,patient_id,sex\nISIC_9,R,male\n")
    for number in range(3):
        write_image(tmp_path / f"jpeg/train/ISIC_{number}.jpg")
        write(tmp_path / f"a/ISIC_{number}.dcm", "the same image again")
    samples = read_samples(tmp_path)
    assert labels(samples) == {"jpeg/train/ISIC_0.jpg": "nv", "jpeg/train/ISIC_1.jpg": "mel"}
    binary = read_samples(tmp_path, DataSettings(label_column="benign_malignant"))
    assert list(binary.labels) == ["benign", "malignant", "benign"]
    assert list(binary.groups) == ["P", "P", "Q"]


def test_images_without_a_record_are_counted_and_can_be_predicted(tmp_path):
    write_image(write_ham10000(tmp_path) / "new.jpg")
    assert "1 other image: new.jpg. Passed over 1 mask" in notice(read_samples(tmp_path), "48 of")
    every = read_samples(tmp_path, every_image=True, expected=Expected(new_samples=True))
    assert (len(every), every.ids[-1]) == (49, "new.jpg")


def test_ph2_as_a_spreadsheet_saves_it(tmp_path):
    write_image(tmp_path / "IMD901.bmp")
    write(tmp_path / "PH2_dataset.txt", "Name\tClinical Diagnosis\r\nIMD901\t2\r\n")
    assert labels(read_samples(tmp_path)) == {"IMD901.bmp": "mel"}
    write(tmp_path / "PH2_dataset.txt", "IMD901 is a melanoma")
    with pytest.raises(InputError, match=r"layout of .* is not known"):
        read_samples(tmp_path)
