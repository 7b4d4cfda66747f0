"""The loader that an MLflow model names. MLflow calls it; it does not import MLflow."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from cpjdot.files.storage import read_json
from cpjdot.predictor.folder import CARD_FILE
from cpjdot.predictor.predictor import Predictor


class PyfuncPredictor:
    def __init__(self, predictor: Predictor) -> None:
        self.predictor = predictor

    def predict(self, data: Any, params: Mapping[str, Any] | None = None) -> pd.DataFrame:
        alpha, confidence = ((params or {}).get(name) for name in ("alpha", "confidence"))
        return self.predictor.predict(data, alpha, confidence=confidence).to_frame()

    def get_raw_model(self) -> Predictor:
        return self.predictor


def _load_pyfunc(folder: str) -> PyfuncPredictor:
    # Opening an MLflow model runs whatever code it names, so its backbone is already trusted.
    backbone = read_json(Path(folder) / CARD_FILE).get("model", {}).get("backbone")
    return PyfuncPredictor(Predictor.load(folder, trust=backbone))
