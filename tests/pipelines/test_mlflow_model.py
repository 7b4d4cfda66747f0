import json
import subprocess
import sys

import numpy as np
import pytest

from cpjdot.errors import InputError
from pipelines.mlflow_model import save_mlflow_model
from tests.deployed import deploy, table_settings
from tests.synthetic import blob_task

USE = """
import json, sys, mlflow, numpy, pandas
model, features = mlflow.pyfunc.load_model("exported"), numpy.load("features.npy")
table = pandas.DataFrame({"features": list(features)})
frames = model.predict(features), model.predict(table, params={"alpha": 0.1, "confidence": 0.99})
print(json.dumps([sys.modules["cpjdot"].__file__, *(frame["set"].tolist() for frame in frames)]))
"""


def test_a_new_process_predicts_with_the_exported_code_alone(tmp_path):
    task = blob_task()
    predictor, features = deploy(table_settings(eval__alpha=0.2), task), task.validation.features
    predictor.save(tmp_path / "model")
    np.save(tmp_path / "features.npy", features)
    for folder in (tmp_path, str(tmp_path)):  # a resumed sweep exports again
        save_mlflow_model(folder, f"{folder}/exported")
    assert {path.name for path in tmp_path.iterdir()} == {"model", "exported", "features.npy"}

    output = subprocess.check_output([sys.executable, "-c", USE], cwd=tmp_path)
    code, default, strict = json.loads(output)
    assert "exported" in code
    assert default == predictor.predict(features, 0.2).sets
    assert strict == predictor.predict(features, 0.1, confidence=0.99).sets
    assert strict != predictor.predict(features, 0.1).sets

    with pytest.raises(InputError, match="not an MLflow model"):
        save_mlflow_model(tmp_path / "model", tmp_path)
