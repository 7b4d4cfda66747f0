"""From a table to coverage on new patients, in a world where the truth can be drawn at will."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from cpjdot.compat.settings import released_values
from cpjdot.conformal.calibration import threshold
from cpjdot.conformal.splits import group_codes, one_per_group
from tests.generated import task_of, write_features

CLASSES = np.array(["common", "usual", "rare", "rarer"])
SHARES = (0.55, 0.3, 0.09, 0.06)
WIDTH, ALPHA, SHOTS = 6, 0.1, 10
# Rare classes lie closer to the others, and so are missed more often.
CENTRES = np.eye(4, WIDTH) * np.array([4, 4, 1, 1])[:, None]
RELEASED = {
    k.removeprefix("data."): v for k, v in released_values().items() if k.startswith("data.")
}


def draw(generator, patients, images):
    """Each patient has one class, and looks much the same in all images."""
    labels = generator.choice(len(CLASSES), patients, p=SHARES)
    looks = CENTRES[labels] + generator.normal(size=(patients, WIDTH))
    owners = np.arange(patients).repeat(images)
    return (
        looks[owners] + 0.05 * generator.normal(size=(len(owners), WIDTH)),
        labels[owners],
        owners,
    )


def write_table(path, features, labels, patients):
    columns = {f"f{at}": column.round(4) for at, column in enumerate(features.T)}
    return write_features(
        path, CLASSES[labels], patient_id=[path.stem + str(p) for p in patients], **columns
    )


def coverage_on_new_patients(folder, seed, patients, images, data):
    generator = np.random.default_rng(seed)
    source = write_table(folder / "s.csv", CENTRES, np.arange(4), range(4))
    target = write_table(folder / "t.csv", *draw(generator, patients, images))
    task = task_of(source, target, shots=SHOTS, feature_columns=["f*"], **data)
    order = np.array([task.classes.index(name) for name in CLASSES])
    known = np.concatenate([task.source.features, task.labeled.features])
    known_labels = np.concatenate([task.source.labels, task.labeled.labels])

    def scores(features, labels):
        """A nearest-neighbour model, which like a large network recognises a patient again."""
        distances = cdist(features, known)
        own = known_labels == labels[:, None]
        return np.where(own, distances, np.inf).min(1) / np.where(own, np.inf, distances).min(1)

    heldout = task.heldout
    heldout = heldout.take(one_per_group(group_codes(heldout.groups, len(heldout)), generator))
    limit = threshold(scores(heldout.features, heldout.labels), ALPHA)
    features, labels, _ = draw(generator, 1000, 1)
    promised = np.ceil((len(heldout) + 1) * (1 - ALPHA)) / (len(heldout) + 1)
    return (scores(features, order[labels]) <= limit).mean(), promised


def test_coverage_on_new_patients_is_as_promised_despite_patients_and_rare_classes(tmp_path):
    runs = np.array([coverage_on_new_patients(tmp_path, s, 90, 4, {}) for s in range(100)])
    error = runs[:, 0].std() / np.sqrt(len(runs))
    assert runs[:, 1].min() >= 1 - ALPHA and error < 0.007
    assert runs[:, 0].mean() == pytest.approx(runs[:, 1].mean(), abs=3 * error)
    # The same world is harsh enough to show a split that cuts through patients.
    before = [coverage_on_new_patients(tmp_path, s, 90, 4, RELEASED)[0] for s in range(25)]
    assert np.mean(before) < 0.85
    covered, promised = runs.mean(0)
    print(f"{covered:.1%} ± {error:.1%}, promised {promised:.1%}; ungrouped {np.mean(before):.1%}")
