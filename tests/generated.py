"""Small generated input files."""

import zlib

import numpy as np
from PIL import Image

from cpjdot.data.load import load_task
from cpjdot.names import Caveat
from cpjdot.settings.loading import load_settings


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def write_image(path, format=None):
    """Noise that differs from that of any other path."""
    path.parent.mkdir(parents=True, exist_ok=True)
    generator = np.random.default_rng(zlib.crc32(bytes(path)))
    Image.fromarray(generator.integers(256, size=(16, 16, 3), dtype=np.uint8)).save(path, format)
    return path


def write_dicom(path, patient):
    from pydicom import Dataset, uid

    dataset = Dataset()
    dataset.PatientID, dataset.SOPClassUID = patient, uid.SecondaryCaptureImageStorage
    generator = np.random.default_rng(zlib.crc32(bytes(path)))
    dataset.set_pixel_data(generator.integers(4096, size=(16, 16), dtype="u2"), "MONOCHROME2", 12)
    path.parent.mkdir(parents=True, exist_ok=True)
    dataset.save_as(path, enforce_file_format=True)
    return path


def write_class_folders(folder, classes, images=8):
    for name in classes:
        for number in range(images):
            write_image(folder / name / f"{number}.jpg")
    return folder


def write_features(path, labels, **columns):
    """A CSV table with ids, two features, and any further columns. None is an empty cell."""
    features = np.random.default_rng(zlib.crc32(path.name.encode())).random((2, len(labels)))
    ids = [f"{path.stem}{row:03d}" for row in range(len(labels))]
    table = {"id": ids, "label": labels, "x": features[0], "y": features[1]} | columns
    rows = [table, *zip(*table.values(), strict=True)]
    lines = (",".join("" if cell is None else str(cell) for cell in row) for row in rows)
    return write(path, "\n".join(lines) + "\n")


def task_of(source, target, **data):
    values = {"source": source, "target": target} | data
    plain = {key: str(v) if hasattr(v, "parts") else v for key, v in values.items()}
    return load_task(load_settings(None, {"data": plain}))


def class_names(task, samples):
    return [task.classes[label] for label in samples.labels]


def notice(task_or_domain, words):
    """The one notice that holds these words."""
    (found,) = (text for text in task_or_domain.notices if words in text)
    return found


def caveat(task_or_domain, words):
    """The same, for a notice that must be shown beside the coverage."""
    found = notice(task_or_domain, words)
    assert isinstance(found, Caveat)
    return found
