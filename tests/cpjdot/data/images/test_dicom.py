import sys

import numpy as np
import pytest

from cpjdot.data.checks.integrity import contrast_notices, verify_images
from cpjdot.data.images.decoding import UnreadableImageError, decode, open_image
from cpjdot.data.images.dicom import is_dicom, unit_ids
from cpjdot.data.images.levels import shared_levels
from cpjdot.data.inputs import read_samples
from cpjdot.errors import InputError
from cpjdot.settings.data import DataSettings

pydicom = pytest.importorskip("pydicom")

VALUES = np.array([[0, 1000], [2000, 4095]], np.uint16)


def written(path, values=VALUES, kind="MONOCHROME2", bits=12, syntax=None, **tags):
    dataset = pydicom.Dataset()
    dataset.SOPClassUID = pydicom.uid.SecondaryCaptureImageStorage
    dataset.set_pixel_data(values, kind, bits)
    dataset.update(tags)
    if syntax == pydicom.uid.RLELossless:
        dataset.compress(syntax)
    elif syntax:
        dataset.file_meta.TransferSyntaxUID = syntax
    dataset.save_as(path, enforce_file_format=True)
    return path


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, VALUES),
        ({"syntax": pydicom.uid.RLELossless}, VALUES),
        ({"syntax": pydicom.uid.DeflatedExplicitVRLittleEndian}, VALUES),
        ({"values": np.stack([VALUES, VALUES // 2])}, VALUES),
        ({"kind": "MONOCHROME1"}, [[4095, 3095], [2095, 0]]),
        ({"RescaleSlope": 2, "RescaleIntercept": -1024}, [[-1024, 976], [2976, 7166]]),
    ],
)
def test_grey_values_are_in_the_modalitys_units(tmp_path, options, expected):
    assert np.array_equal(decode(written(tmp_path / "IM0001", **options)), expected)


def test_colour_comes_as_it_is_from_a_file_or_its_bytes(tmp_path):
    colours = np.arange(12, dtype=np.uint8).reshape(2, 2, 3)
    file = written(tmp_path / "a.dcm", colours, "RGB", 8)
    assert np.array_equal(open_image(file), colours)
    assert np.array_equal(open_image(file.read_bytes()), colours)


def test_the_patient_is_read_from_the_header(tmp_path):
    assert unit_ids(written(tmp_path / "a", PatientID=" P 7")) == {"PatientID": "P 7"}
    assert unit_ids(written(tmp_path / "b")) == {}
    (tmp_path / "c").write_text("notes")
    assert not is_dicom(tmp_path / "c") and unit_ids(tmp_path / "c") == {}


def test_a_cut_file_is_unreadable(tmp_path):
    file = written(tmp_path / "a.dcm")
    file.write_bytes(file.read_bytes()[:-5])
    with pytest.raises(UnreadableImageError, match=r"a\.dcm: it is damaged"):
        open_image(file)


def test_without_pydicom_the_package_is_blamed_and_not_the_file(tmp_path, monkeypatch):
    file = written(tmp_path / "a.dcm")
    monkeypatch.setitem(sys.modules, "pydicom.pixels", None)
    with pytest.raises(InputError, match="pip install") as raised:
        open_image(file)
    assert not isinstance(raised.value, UnreadableImageError)


def test_a_study_stands_in_for_a_blank_patient(tmp_path):
    (tmp_path / "sick").mkdir()
    for at, (patient, study) in enumerate(["P1", "P2", " 2", " 3", " 3", " 4"]):
        written(tmp_path / f"sick/{at}.dcm", PatientID=patient, StudyInstanceUID=f"1.{study}")
    samples = read_samples(tmp_path)
    assert samples.groups.tolist() == ["P", "P", "P", "1.3", "1.3", "1.4"]
    assert "each of their studies counts as a patient" in " ".join(samples.notices)
    as_released = read_samples(tmp_path, DataSettings(reader_version=1))
    assert as_released.groups.tolist() == ["P", "P", None, None, None, None]


def head_scan(folder, padding=-2000, **tags):
    """Padding, air, water and tissue, and bone."""
    (folder / "sick").mkdir()
    values = np.array([[padding, 24, 1024], [1064, 1104, 2000]], np.int16)
    tags |= {"RescaleSlope": 1, "RescaleIntercept": -1024}
    return written(folder / "sick/a.dcm", values, bits=16, **tags)


@pytest.mark.parametrize(
    "tags",
    [
        {"PixelPaddingValue": -2000},
        {"PixelPaddingValue": -1500, "PixelPaddingRangeLimit": -3000},
    ],
)
def test_padding_sets_no_level(tmp_path, tags):
    head_scan(tmp_path, **tags)
    verified = verify_images(read_samples(tmp_path), skip_unreadable=False)
    assert shared_levels([verified.extents]) == (-1023, 1023)


def test_a_narrow_window_is_pointed_out_and_can_be_applied(tmp_path):
    file = head_scan(tmp_path, WindowCenter=[40, 400], WindowWidth=[80, 2000])
    verified = verify_images(read_samples(tmp_path), skip_unreadable=False)
    [notice] = contrast_notices(verified, (-1023, 1023))
    assert "only 10 of 256 greys" in notice and not contrast_notices(verified, "window")
    greys = np.asarray(open_image(file, levels="window"))[..., 0]
    assert greys.tolist() == [[0, 0, 0], [128, 255, 255]]


def test_the_window_of_inverted_greys_is_inverted_too(tmp_path):
    file = written(tmp_path / "a", kind="MONOCHROME1", WindowCenter=1500, WindowWidth=1000)
    greys = np.asarray(open_image(file, levels="window"))[..., 0]
    assert greys.tolist() == [[255, 255], [0, 0]]


@pytest.mark.parametrize("groups", ["Shared", "PerFrame"])
def test_an_enhanced_file_is_rescaled_unless_the_model_is_from_before(tmp_path, groups):
    rescaling, frame = pydicom.Dataset(), pydicom.Dataset()
    rescaling.update({"RescaleSlope": 1, "RescaleIntercept": -1024})
    frame.PixelValueTransformationSequence = [rescaling]
    file = written(tmp_path / "a", **{f"{groups}FunctionalGroupsSequence": [frame]})
    assert np.array_equal(decode(file), VALUES - 1024.0)
    assert np.array_equal(decode(file, dicom_headers=False), VALUES)


def test_deep_jpeg_without_its_decoder_is_not_called_damaged(tmp_path):
    syntax = pydicom.uid.JPEGExtended12Bit
    if "pylibjpeg" in pydicom.pixels.get_decoder(syntax).available_plugins:
        pytest.skip("the decoder is installed")
    dataset = pydicom.dcmread(written(tmp_path / "a"))
    dataset.PixelData = pydicom.encaps.encapsulate([b"never read"])
    dataset.file_meta.TransferSyntaxUID = syntax
    dataset.save_as(tmp_path / "a")
    with pytest.raises(InputError, match="pylibjpeg") as raised:
        open_image(tmp_path / "a")
    assert not isinstance(raised.value, UnreadableImageError)
