import sys

import numpy as np
import pytest

from cpjdot.data.images.decoding import UnreadableImageError, decode, open_image
from cpjdot.data.images.dicom import is_dicom, patient_id
from cpjdot.errors import InputError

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
    assert patient_id(written(tmp_path / "a", PatientID=" P 7")) == "P 7"
    assert patient_id(written(tmp_path / "b")) is None
    (tmp_path / "c").write_text("notes")
    assert not is_dicom(tmp_path / "c") and patient_id(tmp_path / "c") is None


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
