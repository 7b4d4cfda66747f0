"""The tutorial's steps in Python, on digits that come with the package. It takes a few seconds.

The source is scikit-learn's digits, and the target is MNIST's, which other people wrote. The digit
8 stands for the class that must not be missed. Coverage is guaranteed on average over draws of the
labels. This is one draw, and with 15 or 30 labelled eights, theirs can be ten points off.
"""

import tempfile

import numpy as np

from cpjdot import Predictor, SetClassifier
from cpjdot.data.inputs import read_samples

PROTECTED = "8"

source, mnist = read_samples("digits"), read_samples("mnist")
# The target is in random order, so its first rows are a random draw. The rest arrives "later".
order = np.random.default_rng(0).permutation(len(mnist))
target, later = mnist.take(order[:1000]), mnist.take(order[1000:2000])


def train(label_count):
    """Fit on the source and the target, of which only the first rows have been labelled."""
    hidden = [None] * (len(target) - label_count)
    X = np.vstack([source.features, target.features])
    y = [*source.labels, *target.labels[:label_count], *hidden]
    domain = [1] * len(source) + [-1] * len(target)  # positive: source; negative: target
    return SetClassifier(alpha=0.1, protect=[PROTECTED]).fit(X, y, sample_domain=domain)


def report(title, sets, classes, labels):
    """Print the size of the sets [samples, classes], and how often they hold the true class."""
    covered = (sets & (labels[:, None] == np.array(classes))).any(axis=1)
    print(
        f"{title}: set size {sets.sum(axis=1).mean():.2f}, coverage {covered.mean():.1%}, "
        f"of the protected class {covered[labels == PROTECTED].mean():.1%}"
    )


# Label, train and check on samples that the model has not seen. Then label more.
for count in (150, 300):
    model = train(count)
    report(f"{count} labels", model.predict_set(later.features), model.classes_, later.labels)

# Save the model. `cpjdot predict`, `cpjdot export` and `cpjdot audit` take this folder too.
with tempfile.TemporaryDirectory() as folder:
    model.save(folder)
    predictor = Predictor.load(folder)
print("Sets of three new samples:", predictor.predict(later.features[:3]).sets)

# Add later labels to the saved model, and check it on the samples that are still new.
predictor = predictor.recalibrate(later.features[:300], later.labels[:300], add=True)
sets = predictor.predict(later.features[300:]).mask
report("600 labels", sets, predictor.classes, later.labels[300:])
