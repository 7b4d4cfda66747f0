"""Start Ray or join a cluster, as the command-line flags say. Importing this imports no Ray.

with open_cluster(args) as cluster:     # a local Ray starts in the background
    [task] = check_data([settings]).tasks
    workers = cluster.connect()
    cluster.check_inputs(settings, task)
"""

import argparse
import importlib.util
import json
import logging
import os
import signal
import socket
import sys
import tempfile
import threading
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, chdir, contextmanager, redirect_stdout, suppress
from dataclasses import dataclass
from io import StringIO
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cpjdot.errors import InputError
from cpjdot.files.hub import CONFIG
from cpjdot.models.devices import DEVICE_VARIABLE, wanted_device
from cpjdot.settings import Settings
from cpjdot.settings.model import is_factory
from pipelines.cluster import checks, devices
from pipelines.cluster.flags import JOB_VARIABLE
from pipelines.cluster.head import LocalHead, local_head
from pipelines.command.imports import begin_imports, end_imports

if TYPE_CHECKING:
    from cpjdot.data.samples import Task

logger = logging.getLogger(__name__)

PACKAGES = ("cpjdot", "pipelines", "tune")
AUTOSCALED_CONCURRENCY = 8
IMAGES_CHECKED = 200


@dataclass(frozen=True)
class Workers:
    """What each job is given, and how many run at once.

    `expects_cuda` says that torch can use some GPU of the cluster, so one that it cannot is faulty.
    """

    cpus: float
    gpus: float
    concurrent: int
    expects_cuda: bool = False

    def __str__(self) -> str:
        gpus = f" and {self.gpus:.3g} GPU{'s' * (self.gpus > 1)}" if self.gpus else ""
        return f"{self.concurrent} at a time on {self.cpus:g} CPU{'s' * (self.cpus > 1)}{gpus} each"


class Cluster:
    def __init__(self, args: argparse.Namespace, head: LocalHead | None, exits: ExitStack) -> None:
        self._args = args
        self._head = head
        self._exits = exits
        self._usable_gpus: dict[str, int] = {}  # by node
        self.workers: Workers

    def connect(self, backbones: Iterable[str] = (), *, images: bool = False) -> Workers:
        """Connect, size the workers for jobs on `images` or features, and refuse what cannot run.

        The modules of `backbones` of the form `module:factory` are sent along with our own code.
        """
        import ray

        end_imports()
        self._exits.callback(ray.shutdown)
        if self._head is not None:
            # Workers get the real home back, for its model cache and credentials.
            home = dict.fromkeys(("HOME", "USERPROFILE"), str(Path.home()))
            _init(self._head.address(), {"env_vars": home})
        else:
            _join(self._args.address or os.environ["RAY_ADDRESS"], backbones)
        _interrupt_on_sigterm()  # Ray has replaced the handler with its own.

        if self._args.gpus_per_trial != 0:
            self._probe_gpus()
        self.workers = self.workers_for(images=images)
        self.check_resources()
        return self.workers

    def workers_for(self, *, images: bool) -> Workers:
        args = self._args
        machines = [
            devices.Machine(node["Resources"], self._usable_gpus.get(node["NodeID"], 0))
            for node in _live_nodes()
        ]
        cpus, gpus = devices.job_size(
            machines, images=images, cpus=args.cpus_per_trial, gpus=args.gpus_per_trial
        )
        slots = sum(checks.slots(machine.resources, cpus, gpus) for machine in machines)
        if args.autoscale:
            concurrent = args.max_concurrent or max(slots, AUTOSCALED_CONCURRENCY)
        else:
            concurrent = min(slots, args.max_concurrent or slots)
        return Workers(cpus, gpus, concurrent, any(self._usable_gpus.values()))

    def slots(self) -> int:
        """How many workers fit on the nodes that there are now."""
        cpus, gpus = self.workers.cpus, self.workers.gpus
        return sum(checks.slots(node["Resources"], cpus, gpus) for node in _live_nodes())

    def check_resources(self) -> None:
        """Raise rather than wait for ever. Worth asking again when nothing starts."""
        if not self._args.autoscale and not self._usable_nodes():
            workers = self.workers
            raise InputError(checks.unmet_request(_live_nodes(), workers.cpus, workers.gpus))

    def check_inputs(self, settings: Settings, task: "Task") -> None:
        """Check that the other nodes read the weights and a spread of images."""
        files = Path(settings.model.weights), Path(settings.model.backbone, CONFIG)
        paths = [str(file) for file in files if file.is_file()]
        for part in (task.source, task.labeled, task.unlabeled, task.validation, task.heldout):
            if part.paths is not None:
                paths.extend(part.paths[:: len(part) // IMAGES_CHECKED + 1])
        checks.check_readable(self._other_nodes(), paths)

    def check_storage(self, folder: Path, remedy: str) -> None:
        """Create `folder`, and check that the other nodes can write to it."""
        checks.check_shared(self._other_nodes(), folder, remedy)

    def _probe_gpus(self) -> None:
        """Ray counts every accelerator, whether or not this torch can compute on it."""
        nodes = [node for node in _live_nodes() if node["Resources"].get("GPU")]
        most = max((int(node["Resources"]["GPU"]) for node in nodes), default=0)
        for node, answer in checks.ask(nodes, devices.gpu_problems, range(most), once=True):
            problems = answer[: int(node["Resources"]["GPU"])]
            self._usable_gpus[node["NodeID"]] = problems.count(None)
            kinds = [k.partition(":")[2] for k in node["Resources"] if "accelerator_type:" in k]
            for problem in dict.fromkeys(problems):
                numbers = ", ".join(str(at) for at, its in enumerate(problems) if its == problem)
                gpus = " ".join([*kinds, f"GPU {numbers} of node {checks.node_name(node)}"])
                if problem is None:
                    logger.info("Torch can use %s.", gpus)
                else:
                    logger.warning("Torch cannot use %s: %s.", gpus, problem)

    def _other_nodes(self) -> list[checks.Node]:
        """That can run a job, and whose view of the files it takes a worker to learn."""
        return [node for node in self._usable_nodes() if not _is_ours(node)]

    def _usable_nodes(self) -> list[checks.Node]:
        cpus, gpus = self.workers.cpus, self.workers.gpus
        return [node for node in _live_nodes() if checks.slots(node["Resources"], cpus, gpus)]


@contextmanager
def open_cluster(args: argparse.Namespace) -> Iterator[Cluster]:
    """Yield at once, while Ray starts. Within the block, SIGTERM acts like Ctrl+C.

    Enter this before importing Ray, which reads some of its variables on import.
    """
    # Under `uv run`, Ray would upload the current folder and build an environment per worker.
    os.environ["RAY_ENABLE_UV_RUN_RUNTIME_ENV"] = "0"
    # Ray prints banners, state dumps and lost nodes' logs to standard output, at any verbosity.
    with redirect_stdout(StringIO()), ExitStack() as exits:
        begin_imports()
        exits.callback(end_imports)
        if threading.current_thread() is threading.main_thread():
            exits.callback(signal.signal, signal.SIGTERM, signal.getsignal(signal.SIGTERM))
        _interrupt_on_sigterm()
        share_device_choice(args, exits)
        head = None
        if args.address:
            _check_address(args.address)
        elif JOB_VARIABLE not in os.environ:
            if args.autoscale:
                raise InputError("--autoscale needs a cluster to join. Add --address, or drop it.")
            head = exits.enter_context(local_head())
        yield Cluster(args, head, exits)


def share_device_choice(args: argparse.Namespace, exits: ExitStack) -> None:
    """Keep the workers and the driver both off the GPUs, if the user has said so for either."""
    if wanted_device() == "cpu" and args.gpus_per_trial is None:
        args.gpus_per_trial = 0
    elif wanted_device() == "auto" and args.gpus_per_trial == 0:
        os.environ[DEVICE_VARIABLE] = "cpu"
        exits.callback(os.environ.pop, DEVICE_VARIABLE)


def lasting_folder() -> Path:
    """Where relative output paths start: here, unless this is a Ray job's temporary copy."""
    if JOB_VARIABLE not in os.environ or "working_dir_files" not in Path.cwd().parts:
        return Path.cwd()
    folder = Path.home() / "cpjdot-jobs"
    folder.mkdir(exist_ok=True)
    return folder


def _init(address: str, runtime_env: dict[str, Any]) -> None:
    import ray

    if JOB_VARIABLE not in os.environ:  # a job may have a hook of its own
        runtime_env["worker_process_setup_hook"] = f"{begin_imports.__module__}.begin_imports"
    # Ray puts the current folder first on each worker's import path. That folder could hold
    # namesakes of our packages, or on another node an older copy of them.
    with tempfile.TemporaryDirectory() as empty, chdir(empty):
        ray.init(
            address, runtime_env=runtime_env, logging_level=logging.CRITICAL, log_to_driver=False
        )


def _join(address: str, backbones: Iterable[str]) -> None:
    from ray.exceptions import AuthenticationError

    job = json.loads(os.environ.get(JOB_VARIABLE, "{}")).get("runtime_env") or {}
    os.environ["RAY_OVERRIDE_JOB_RUNTIME_ENV"] = "1"  # lets us add to a job's own modules
    modules = [*job.get("py_modules", []), *_code_to_send(backbones)]
    try:
        _init(address, {"py_modules": modules, "excludes": ["__pycache__"]})
    except AuthenticationError:
        raise InputError(
            f"The Ray cluster at {address} and this command do not share a token. Put the "
            "cluster's token in ~/.ray/auth_token or RAY_AUTH_TOKEN, and use its RAY_AUTH_MODE."
        ) from None
    except (ConnectionError, RuntimeError) as error:
        raise InputError(
            f"Cannot join the Ray cluster at {address}: {error} Run this command on one of its "
            "nodes, with its versions of Ray and Python, or use `ray job submit`."
        ) from None


def _code_to_send(backbones: Iterable[str]) -> list[str]:
    """Our packages, and those of a user's backbones that are not installed."""
    theirs = {name.partition(":")[0].partition(".")[0] for name in backbones if is_factory(name)}
    locations = []
    for name in (*PACKAGES, *sorted(theirs - set(PACKAGES))):
        spec = importlib.util.find_spec(name)
        if spec is not None:
            location = Path(next(iter(spec.submodule_search_locations or [spec.origin or ""])))
            if name in PACKAGES or not location.is_relative_to(sys.prefix):
                locations.append(str(location.resolve()))
    return locations


def _check_address(address: str) -> None:
    """Ray itself retries a wrong address for minutes."""
    if address == "auto":
        return
    host, _, port = address.rpartition(":")
    if "://" in address or not host or not port.isdecimal() or int(port) > 65535:
        raise InputError(
            f"--address needs the HOST:PORT that `ray start --head` printed, or 'auto', not "
            f"{address!r}. From outside the cluster, use `ray job submit`."
        )
    try:
        socket.create_connection((host.strip("[]"), int(port)), timeout=10).close()
    except OSError as error:
        raise InputError(
            f"No Ray cluster answers at {address} ({error.strerror or error}). Start it with "
            "`ray start --head`, or drop --address to run on this machine."
        ) from None


def _interrupt_on_sigterm() -> None:
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.default_int_handler)


def _is_ours(node: checks.Node) -> bool:
    """Whether its workers run on the driver's machine, and as the driver's user."""
    import ray

    if os.name == "posix" and node["NodeID"] == ray.get_runtime_context().get_node_id():
        with suppress(OSError):
            return Path(node["RayletSocketName"]).stat().st_uid == os.getuid()
    return False


def _live_nodes() -> list[checks.Node]:
    import ray

    return [node for node in ray.nodes() if node["Alive"]]
