import pytest

from cpjdot.data.load import fingerprint
from cpjdot.errors import InputError
from pipelines.embed import embed
from tests.generated import task_of, write, write_image
from tests.photos import photo_settings


def photos(folder, ages, sites):
    rows = ["filename;label;Age;site"]
    for row, (age, site) in enumerate(zip(ages, sites, strict=True)):
        write_image(folder / f"{row}.png")
        rows.append(f"{row}.png;{'ab'[row % 2]};{age};{site}")
    return write(folder / "metadata.csv", "\n".join(rows))


@pytest.mark.parametrize("by_folder", [False, True])
def test_side_columns_are_coded_by_the_source_and_follow_their_images(tmp_path, by_folder):
    source = photos(tmp_path / "s", ["20", "40,5", "NA", "70"], ["arm", "Leg", "leg", "arm"])
    target = photos(tmp_path / "t", ["33", "", "55"] * 8, ["leg", "arm", "ear"] * 8)
    inputs = (source.parent, target.parent) if by_folder else (source, target)
    task = task_of(*inputs, side_columns="age, site")
    assert task.side_coding.feature_names == ("age", "age missing", "site=arm", "site=leg")
    expected = [[33, 0, 0, 1], [40.5, 1, 1, 0], [55, 0, 0, 0]]
    rows = [int(name.removesuffix(".png")) % 3 for name in task.heldout.ids]
    assert task.has_images and task.heldout.side.tolist() == [expected[row] for row in rows]

    plain = task_of(*inputs)
    assert plain.source.side is None and fingerprint(plain) != fingerprint(task)
    with pytest.raises(InputError, match=r"data.side_columns names sex, which .* lacks"):
        task_of(*inputs, side_columns=["age", "sex"])


def test_side_columns_of_a_known_data_set_survive_embedding(tmp_path):
    rows = ["lesion_id,image_id,dx,age"]
    for row in range(24):
        write_image(tmp_path / f"ham/ISIC_{row:07}.jpg")
        rows.append(f"HAM_{row},ISIC_{row:07},{['nv', 'mel'][row % 2]},{20 + row}")
    write(tmp_path / "ham/HAM10000_metadata.csv", "\n".join(rows))
    settings = photo_settings(data__side_columns=["age"], model__frozen=True, train__workers=0)
    embed(tmp_path / "ham", settings, file := tmp_path / "ham.parquet")
    task = task_of(file, file, side_columns="age")
    assert task.source.side[:, 0].tolist() == list(range(20, 44))
