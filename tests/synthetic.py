"""Small generated tasks: Gaussian classes, with the target shifted away from the source."""

import numpy as np

from cpjdot.data.samples import Samples, Task


def blobs(labels, centres, generator, prefix, shift=0.0):
    features = centres[labels] + shift + generator.normal(size=(len(labels), centres.shape[1]))
    ids = np.array([f"{prefix}{row}" for row in range(len(labels))], dtype=object)
    return Samples(ids, labels.astype(np.int64), features=features.astype(np.float32))


def blob_task(classes=4, width=12, shots=3, rows=120, spread=1.0, prior=None, seed=0):
    generator = np.random.default_rng(seed)
    centres = spread * generator.normal(size=(classes, width))
    shift = generator.normal(size=width)

    def target(prefix):
        return blobs(generator.choice(classes, rows, p=prior), centres, generator, prefix, shift)

    return Task(
        classes=tuple(f"class {index}" for index in range(classes)),
        source=blobs(np.arange(2 * rows) % classes, centres, generator, "source"),
        labeled=blobs(np.arange(shots * classes) % classes, centres, generator, "shot", shift),
        unlabeled=target("pool").without_labels(),
        validation=target("validation"),
        heldout=target("heldout"),
    )
