"""Which MLflow store a job reports to, checked and described without importing MLflow."""

import os
import re
import shlex
import shutil
import sys
from dataclasses import dataclass, field
from importlib.metadata import entry_points
from pathlib import Path
from urllib.parse import unquote, urlsplit

from cpjdot.errors import InputError
from pipelines.command.cli import RUNS

SQLITE = "sqlite:///"
SERVERS = ("http", "https")
DATABASES = ("postgresql", "mysql", "mssql")
DATABRICKS = "databricks"
PLUGINS = {"azureml": "azureml-mlflow", "arn": "sagemaker-mlflow"}
FORMS = (
    "Give http://HOST:PORT, sqlite:///FILE.db, a postgresql, mysql or mssql URI, databricks, or "
    "the URI of an installed MLflow plugin."
)

_USER = re.compile(r"(?<=://)\S*@")
_SECRET = re.compile(r"(?i)([?&;][\w-]*(?:password|pwd|token|secret|key|sig|odbc)[\w-]*=)[^&\s]+")


@dataclass(frozen=True)
class Store:
    """`uri` may hold credentials, so show `str(store)` instead. `file` is a SQLite database."""

    uri: str = field(repr=False)
    file: Path | None = None

    def __str__(self) -> str:
        return self.uri if self.file else without_credentials(self.uri)

    @property
    def is_server(self) -> bool:
        return urlsplit(self.uri).scheme in SERVERS

    @property
    def is_managed(self) -> bool:
        """Whether Databricks or a plugin interprets the URI, and provides the UI."""
        return _is_managed(self.uri)

    def ui_command(self) -> str:
        """The shell command that opens the MLflow UI on this store, or a server's address."""
        if self.is_server or self.is_managed:
            return str(self)
        return shlex.join([*_mlflow_program(), "ui", "--backend-store-uri", str(self)])

    def redact(self, message: str) -> str:
        """An error's text without this store's credentials, wherever they appear in it."""
        password = "" if self.file else urlsplit(self.uri).password or ""
        message = without_credentials(message)
        for secret in filter(None, (password, unquote(password))):
            message = message.replace(secret, "***")
        return message


def find_store(uri: str | None) -> Store:
    """The store that `uri` names, else `MLFLOW_TRACKING_URI`, else `runs/mlflow.db`."""
    origin = "--tracking-uri" if uri else "MLFLOW_TRACKING_URI"
    uri = (uri or os.environ.get("MLFLOW_TRACKING_URI", "")).strip()
    if not uri:
        return _sqlite(RUNS / "mlflow.db")
    if uri.startswith(SQLITE):
        return _sqlite(Path(uri.removeprefix(SQLITE)))
    if _scheme(uri) == DATABRICKS and os.environ.get("MLFLOW_EXPERIMENT_NAME", "")[:1] != "/":
        raise InputError(
            "Databricks names experiments by their path in the workspace. Set "
            "MLFLOW_EXPERIMENT_NAME to one, such as /Users/you@example.com/cpjdot."
        )
    if not _is_managed(uri) and (problem := _problem(uri)):
        # Without a scheme, nothing marks where the credentials begin.
        shown = without_credentials(uri) if "://" in uri else uri.rpartition("@")[2]
        raise InputError(f"{origin} {shown} {problem}. {FORMS}")
    return Store(uri)


def without_credentials(text: str) -> str:
    """The text with the user, the password and secret query values taken out of its URIs."""
    return _SECRET.sub(r"\1***", _USER.sub("", text)) if "://" in text else text


def _scheme(uri: str) -> str:
    return uri.partition(":")[0]


def _is_managed(uri: str) -> bool:
    plugins = entry_points(group="mlflow.tracking_store").names - {*SERVERS, "file", "sqlite"}
    return _scheme(uri) == DATABRICKS or _scheme(uri) in plugins


def _problem(uri: str) -> str | None:
    if _scheme(uri) in PLUGINS:
        return f"needs MLflow's plugin for it (pip install {PLUGINS[_scheme(uri)]})"
    try:
        parts = urlsplit(uri)
        parts.port  # noqa: B018 - raises unless the port is a number in range
    except ValueError:
        return "has a malformed host or port (percent-encode special characters in a password)"
    if parts.scheme in ("", "file"):
        return "names a file store, which MLflow no longer supports"
    if parts.scheme not in SERVERS and parts.scheme.partition("+")[0] not in DATABASES:
        return "is not a tracking URI"
    if re.search(r"\s", uri) or (parts.scheme in SERVERS and not parts.hostname):
        return "has no valid host"
    return None


def _sqlite(file: Path) -> Store:
    problem = None
    in_memory = str(file) == ":memory:"
    file = file.expanduser().resolve()
    blocker = next(path for path in (file, *file.parents) if path.exists())
    if in_memory or file.is_dir():
        problem = "is not a file"
    elif re.search(r"\?|%[0-9a-fA-F]{2}", str(file)):
        problem = "has a ? or a %XX in its path, which a database URI would misread"
    elif blocker != file and not blocker.is_dir():
        problem = f"cannot be made, because {blocker} is a file"
    elif not os.access(blocker, os.W_OK):
        problem = f"cannot be written, for lack of permission on {blocker}"
    elif blocker == file and not _is_sqlite(file):
        problem = "is not a SQLite database"
    if problem:
        raise InputError(
            f"The MLflow store {file} {problem}. Name another with --tracking-uri {SQLITE}FILE.db."
        )
    return Store(f"{SQLITE}{file}", file)


def _is_sqlite(file: Path) -> bool:
    with file.open("rb") as content:
        return content.read(15) in (b"", b"SQLite format 3")


def _mlflow_program() -> list[str]:
    """Plain `mlflow` only if the shell finds the one of this environment."""
    own = Path(sys.executable).with_name("mlflow")
    if shutil.which("mlflow") == str(own):
        return ["mlflow"]
    return [str(own)] if own.exists() else [sys.executable, "-m", "mlflow"]
