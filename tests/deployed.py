"""Short training runs, as predictors."""

from cpjdot.predictor.building import network_predictor
from cpjdot.settings import Settings
from cpjdot.training.loop import new_feed, predict_logits, train


def table_settings(**changes):
    """Changes are spelt `eval__score="hps"`."""
    defaults = {"method.name": "st", "train.steps": 30, "train.reports": 1, "model.hidden": 16}
    return Settings().override(defaults | {k.replace("__", "."): v for k, v in changes.items()})


def deploy(settings, task, model=None, temperature=1.5):
    model = train(settings, task, device="cpu").model if model is None else model
    return network_predictor(
        model.architecture,
        model.state_dict(),
        settings,
        task,
        temperature=temperature,
        heldout_logits=trained_logits(model, settings, task),
        shares=(0.4, 0.3, 0.2, 0.1) if settings.eval.score == "pas" else None,
    )


def trained_logits(model, settings, task):
    return predict_logits(model, new_feed(task, settings, model.offset.device), "heldout")
