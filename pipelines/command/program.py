"""How a job is spelt in the commands that are printed for the user to run."""

import sys


def program(module: str) -> list[str]:
    """In the form that started this job, since `python -m` fails beside a user's own `tune.py`."""
    if sys.argv[:1] == ["cpjdot"]:
        return ["cpjdot", module.rpartition(".")[2]]
    return ["python", "-m", module]
