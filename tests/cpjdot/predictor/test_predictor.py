from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image
from scipy.stats import kstest

from cpjdot.data.inputs import read_samples
from cpjdot.data.predictions import read_predictions
from cpjdot.errors import InputError
from cpjdot.predictor.network import sample_uniform
from cpjdot.predictor.predictor import Predictor
from cpjdot.training import train
from tests import photos
from tests.deployed import deploy, table_settings, trained_logits
from tests.photos import TINY, embedded, photo_settings, photo_task
from tests.synthetic import blob_task

NAMES = tuple(f"Length {column}" for column in range(12))
TASK = replace(
    blob_task(rows=400, spread=0.5),
    class_groups={"low": ["class 0", "class 1"], "high": ["class 2", "class 3"]},
    conflicts=np.kron(1 - np.eye(2), np.ones((2, 2))).astype(bool),
    feature_names=NAMES,
)
NEW = TASK.validation
NEW_NAMES = np.array(TASK.classes)[NEW.labels]
VARIANTS = [
    {"eval__score": "hps"},
    {"eval__score": "aps"},
    {"eval__score": "aps", "eval__randomized": False},
    {"eval__score": "raps", "eval__calibration": "class"},
    {"eval__score": "saps", "eval__calibration": "class_group"},
    {"eval__conflict_penalty": 0.5},
    {"eval__score": "pas"},
]


@pytest.fixture(scope="module")
def model():
    return train(table_settings(), TASK, device="cpu").model


@pytest.fixture(scope="module")
def predictor(model):
    return deploy(table_settings(), TASK, model)


def probabilities_of(model, samples):
    return (model(torch.tensor(samples.features)).detach() / 1.5).softmax(1).numpy()


@pytest.mark.parametrize(("alpha", "rank"), [(None, 361), (0.3, 281)])
def test_sets_equal_split_conformal_worked_by_hand(model, alpha, rank):
    own = probabilities_of(model, TASK.heldout)[np.arange(400), TASK.heldout.labels]
    probabilities = probabilities_of(model, NEW)
    prediction = deploy(table_settings(eval__score="hps"), TASK, model).predict(NEW.features, alpha)
    np.testing.assert_allclose(prediction.probabilities, probabilities, atol=1e-6)
    assert np.array_equal(prediction.mask, 1 - probabilities <= np.sort(1 - own)[rank - 1])
    for names, row, inside in zip(prediction.sets, probabilities, prediction.mask, strict=True):
        assert names == [f"class {at}" for at in np.argsort(-row)[: inside.sum()]]


@pytest.mark.parametrize("variant", VARIANTS, ids=str)
def test_new_samples_are_covered_at_the_stated_rate(model, variant):
    predictor = deploy(table_settings(**variant), TASK, model)
    generator, coverages = np.random.default_rng(0), []
    for _ in range(100):
        calibration, test = np.split(generator.permutation(400), 2)
        fresh = predictor.recalibrate(NEW.features[calibration], NEW_NAMES[calibration])
        mask = fresh.predict(NEW.features[test], 0.2).mask
        coverages.append(mask[np.arange(200), NEW.labels[test]].mean())
    # One split strays by about 0.04, so their mean by 0.004. Each threshold adds up to 1/200.
    thresholds = len(set(predictor.thresholds(0.2)))
    assert 0.8 - 0.015 < np.mean(coverages) < 0.8 + thresholds / 200 + 0.015


@pytest.mark.parametrize("variant", VARIANTS, ids=str)
def test_a_sample_gets_the_same_set_alone_or_in_any_batch(model, variant):
    # The calibration samples are the hard case: at each α one of them ties with the threshold.
    few = TASK.heldout.take(slice(39))
    predictor = deploy(table_settings(**variant), replace(TASK, heldout=few), model)
    order = np.random.default_rng(0).permutation(39)
    for alpha in (0.2, 0.3, 0.4, 0.5, 0.7):
        prediction = predictor.predict(few.features, alpha)
        together = prediction.mask
        assert np.array_equal(prediction.p_values > alpha, together)
        assert np.array_equal(predictor.predict(few.features[order], alpha).mask, together[order])
        alone = [predictor.predict(row, alpha).mask[0] for row in few.features]
        assert np.array_equal(alone, together)
        if "eval__calibration" not in variant:
            assert together[np.arange(39), few.labels].sum() == round(40 * (1 - alpha))


@pytest.mark.parametrize(("classes", "scale"), [(2, 0.3), (2, 10), (65, 0.1), (65, 10)])
def test_the_randomisation_is_uniform_seeded_and_stable(classes, scale):
    logits = torch.randn(5000, classes, generator=torch.Generator().manual_seed(0)) * scale
    logits = logits.log_softmax(1)
    uniform = sample_uniform(logits, 0)[:, 0]
    assert kstest(uniform, "uniform").statistic < 0.03
    for other in (sample_uniform(logits, 1)[:, 0], logits.amax(1).exp()):
        assert abs(np.corrcoef(uniform, other)[0, 1]) < 0.06
    assert (sample_uniform(logits + 1e-6, 0)[:, 0] - uniform).abs().max() < 0.01


def test_empty_sets_are_shown_or_filled_on_request(model):
    plain = deploy(table_settings(), TASK, model).predict(NEW.features, 0.6).to_frame()
    empty = plain["set_size"] == 0
    assert empty.any()
    assert all(names == [] for names in plain["set"][empty])
    filled = deploy(table_settings(eval__never_empty=True), TASK, model).predict(NEW.features, 0.6)
    assert filled.sets == [row.set or [row.top_class] for row in plain.itertuples()]


def test_confidence_is_the_runs_unless_one_is_given(model, predictor):
    confident = deploy(table_settings(eval__confidence=0.9), TASK, model)
    few = confident.recalibrate(NEW.features[:100], NEW_NAMES[:100])
    ordered = np.sort(few.head.scores)
    assert (few.thresholds(0.1)[0], few.thresholds(0.1, 0)[0]) == (ordered[94], ordered[90])
    sets = confident.predict(NEW.features).sets
    assert sets == predictor.predict(NEW.features, confidence=0.9).sets
    assert sets != predictor.predict(NEW.features).sets
    with pytest.raises(InputError, match="confidence is 90"):
        predictor.predict(NEW.features, confidence=90)


def test_p_values_are_not_read_back_as_probabilities(predictor, tmp_path):
    prediction = predictor.predict(NEW.features)
    frame = prediction.to_frame()
    assert list(frame)[-4:] == [f"pvalue_{name}" for name in TASK.classes]
    np.testing.assert_array_equal(frame.iloc[:, -4:], prediction.p_values)
    frame.assign(label=NEW_NAMES).to_csv(tmp_path / "sets.csv", index=False)
    table = read_predictions(tmp_path / "sets.csv")
    np.testing.assert_allclose(table.outputs, prediction.probabilities)


def test_the_conflict_penalty_is_deployed(model, predictor):
    def conflict_rate(predictor):
        mask = predictor.predict(NEW.features).mask
        return (mask[:, :2].any(1) & mask[:, 2:].any(1)).mean()

    penalised = deploy(table_settings(eval__conflict_penalty=5), TASK, model)
    assert conflict_rate(penalised) < conflict_rate(predictor)


def test_too_few_samples_give_full_sets_and_a_notice(predictor, caplog):
    assert predictor.recalibrate(NEW.features[:8], NEW_NAMES[:8]).predict(NEW.features).mask.all()
    assert "needs at least 9 calibration rows" in caplog.text
    nine = predictor.recalibrate(NEW.features[:9], NEW_NAMES[:9])
    assert (nine.thresholds(0.1) == nine.head.scores.max()).all()
    assert len(predictor.head.scores) == 400


def test_a_class_absent_from_calibration_joins_every_set(model):
    by_class = deploy(table_settings(eval__calibration="class"), TASK, model)
    seen = NEW.labels != 2
    thresholds = by_class.recalibrate(NEW.features[seen], NEW_NAMES[seen]).thresholds(0.1)
    assert np.isinf(thresholds).tolist() == [False, False, True, False]


@pytest.mark.parametrize(("per_group", "rows"), [("one", 100), ("all", 400)])
def test_groups_calibrate_as_they_are_evaluated(model, per_group, rows):
    groups = (np.arange(400) // 4).astype(str).astype(object)
    task = replace(TASK, heldout=replace(TASK.heldout, groups=groups))
    predictor = deploy(table_settings(eval__per_group=per_group), task, model)
    assert len(predictor.head.scores) == rows
    fresh = predictor.recalibrate(NEW.features, NEW_NAMES, groups=groups)
    assert len(fresh.head.scores) == rows


def test_every_form_of_features_gives_the_same_sets(predictor, tmp_path):
    named = pd.DataFrame(NEW.features, columns=[name.upper() for name in NAMES]).iloc[:, ::-1]
    named = named.assign(age=3, id=NEW.ids)
    named.to_csv(tmp_path / "named.csv", index=False)
    listed = pd.DataFrame({"features": list(NEW.features)})
    listed.to_parquet(tmp_path / "listed.parquet")
    expected = predictor.predict(NEW.features).sets
    arrays = (NEW.features.tolist(), torch.tensor(NEW.features), pd.DataFrame(NEW.features))
    for inputs in (*arrays, named, listed, tmp_path / "named.csv", tmp_path / "listed.parquet"):
        assert predictor.predict(inputs).sets == expected
    row = named.iloc[0]
    assert predictor.predict(read_samples(tmp_path / "named.csv")).sets == expected
    for inputs in (row, dict(row), pd.Series(NEW.features[0])):
        assert np.array_equal(
            predictor.predict(inputs).probabilities, predictor.predict(named[:1]).probabilities
        )
    assert predictor.predict(named).ids.tolist() == NEW.ids.tolist()
    assert predictor.predict(NEW.features[:0]).to_frame().shape == (0, 12)


def test_recalibration_reads_a_tables_own_labels(predictor):
    labels = [None, *(name.upper() for name in NEW_NAMES[1:])]
    from_table = predictor.recalibrate(
        pd.DataFrame(NEW.features, columns=NAMES).assign(label=labels)
    )
    from_arrays = predictor.recalibrate(NEW.features[1:], NEW_NAMES[1:])
    assert np.array_equal(from_table.head.scores, from_arrays.head.scores)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.predict(np.zeros((3, 11))), "has 11 features per sample.*takes 12"),
        (lambda p: p.predict(np.zeros((3, 12, 1))), r"shape \[3, 12, 1\]"),
        (lambda p: p.predict([[0] * 12, [0] * 11]), "not a matrix of numbers"),
        (lambda p: p.predict([[0] * 12, [0] * 11 + [np.nan]]), "nan in row 1, column 11"),
        (lambda p: p.predict(pd.DataFrame({name: [0] for name in NAMES[1:]})), "lacks.*Length 0"),
        (lambda p: p.predict(Image.new("RGB", (9, 9))), "holds images.*12 features"),
        (lambda p: p.predict(None), "Cannot predict from a NoneType"),
        (lambda p: p.predict(NEW.features, 10), "alpha is 10"),
        (lambda p: p.recalibrate(NEW.features), "no labelled samples"),
        (lambda p: p.recalibrate(NEW.features, NEW_NAMES[:5]), "5 labels for 400 samples"),
        (lambda p: p.recalibrate(NEW.features[:1], ["cat"]), "does not know: cat"),
    ],
)
def test_mistakes_are_explained(predictor, call, message):
    with pytest.raises(InputError, match=message):
        call(predictor)


@pytest.mark.parametrize("name", ["model.json", "model.safetensors"])
@pytest.mark.parametrize(
    "damage",
    [
        lambda content: None,
        lambda content: b"",
        lambda content: content[: len(content) // 2],
        lambda content: content.replace(b"class 1", b"class 9", 1)[:-1] + b" ",
    ],
    ids=["missing", "empty", "cut", "altered"],
)
def test_a_damaged_folder_is_refused(predictor, tmp_path, name, damage):
    predictor.save(tmp_path)
    content = damage((tmp_path / name).read_bytes())
    (tmp_path / name).unlink()
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=rf"(damaged.*{name}|{name} is (damaged|missing))"):
        Predictor.load(tmp_path)


def test_a_runs_model_cannot_be_hidden_by_another(predictor, tmp_path):
    predictor.save(tmp_path / "model")
    with pytest.raises(InputError, match="would hide"):
        predictor.save(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["model"]


@pytest.mark.parametrize("device", ["cuda:99", "gpu"])
def test_a_missing_device_is_refused_on_loading(predictor, tmp_path, device):
    predictor.save(tmp_path)
    with pytest.raises(InputError, match=f"Cannot use the device {device}"):
        Predictor.load(tmp_path, device=device)


def test_a_folder_without_a_model_is_explained(tmp_path):
    with pytest.raises(InputError, match=r"holds no model\.json"):
        Predictor.load(tmp_path)


@pytest.fixture(params=["fine-tuned", "frozen", "frozen random", "two members"])
def image_run(request, tmp_path, monkeypatch):
    """A saved model whose weights file is gone, its task, and the probabilities from training."""
    monkeypatch.setenv("CPJDOT_CACHE", str(tmp_path / "cache"))
    weights = tmp_path / "weights.pt"
    torch.save(photos.tiny().state_dict(), weights)
    settings = photo_settings(
        model__frozen="frozen" in request.param,
        model__weights="none" if "random" in request.param else str(weights),
        method__name="decota" if request.param == "two members" else "st",
    )
    task = photo_task(tmp_path)
    task = embedded(task, settings) if settings.model.frozen else task
    model = train(settings, task, device="cpu").model
    deploy(settings, task, model).save(tmp_path / "model")
    probabilities = (trained_logits(model, settings, task) / 1.5).softmax(1)
    weights.unlink()
    return tmp_path / "model", task.heldout, probabilities


def test_a_folder_predicts_from_images_by_itself(image_run):
    folder, heldout, probabilities = image_run
    predictor = Predictor.load(folder, trust=TINY)
    together = predictor.predict(heldout.paths, 0.3)
    np.testing.assert_allclose(together.probabilities, probabilities, atol=1e-5)
    for row in (0, 20, 35):
        for image in (heldout.paths[row], Image.open(heldout.paths[row])):
            alone = predictor.predict(image, 0.3)
            assert np.array_equal(alone.probabilities[0], together.probabilities[row])
            assert alone.sets == [together.sets[row]]
    large = folder / "large.jpg"
    Image.open(heldout.paths[0]).resize((1024, 1024), Image.Resampling.NEAREST).save(large)
    from_file, from_memory = predictor.predict([large, Image.open(large)]).probabilities
    assert np.array_equal(from_file, from_memory)
    if heldout.features is None:
        with pytest.raises(InputError, match="fine-tuned on images"):
            predictor.predict(np.zeros(photos.WIDTH))
    else:
        assert Predictor.load(folder).predict(heldout.features, 0.3).sets == together.sets


@pytest.mark.parametrize("image_run", ["frozen"], indirect=True)
def test_a_factory_runs_only_when_trusted_and_unchanged(image_run, monkeypatch):
    folder, heldout, _ = image_run
    calls = []
    monkeypatch.setattr(photos, "tiny", lambda: calls.append(1) or torch.nn.Conv2d(3, 6, 1))
    for trust in (None, "another:factory"):
        with pytest.raises(InputError, match=f"--trust {TINY}"):
            Predictor.load(folder, trust=trust).predict(heldout.paths)
    assert not calls
    with pytest.raises(InputError, match="now builds another network"):
        Predictor.load(folder, trust=TINY).predict(heldout.paths)
