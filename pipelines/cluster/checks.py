"""Whether a cluster's nodes can run a job: their resources, and the files that they see."""

import math
import tempfile
import uuid
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from cpjdot.errors import InputError

Node = Mapping[str, Any]


def slots(available: Mapping[str, float], cpus: float, gpus: float) -> int:
    """How many trials fit at once on a node with these resources."""
    fitting = _times(cpus, available.get("CPU", 0))
    if gpus >= 1:
        return min(fitting, _times(gpus, available.get("GPU", 0)))
    if gpus > 0:
        # A fraction comes from one GPU; Ray does not piece it together from two.
        return min(fitting, _times(gpus, 1) * int(available.get("GPU", 0)))
    return fitting


def unmet_request(nodes: Sequence[Node], cpus: float, gpus: float) -> str:
    sizes = dict.fromkeys(
        f"{node['Resources'].get('CPU', 0):g} CPUs and {node['Resources'].get('GPU', 0):g} GPUs"
        for node in nodes
    )
    return (
        f"No node can run a trial that needs {cpus:g} CPUs and {gpus:g} GPUs: there are only "
        f"nodes with {', or '.join(sizes)}. Lower --cpus-per-trial or --gpus-per-trial, or add "
        "--autoscale if the cluster starts larger nodes on demand."
    )


def check_readable(nodes: Sequence[Node], paths: Sequence[str]) -> None:
    for node, missing in ask(nodes, _unreadable, paths):
        if missing:
            raise InputError(
                f"Node {node_name(node)} cannot read {missing[0]} ({len(missing)} of the "
                f"{len(paths)} files checked). Mount the files at the same path on every node, or "
                "set model.frozen=true, so that only features have to travel."
            )


def check_shared(nodes: Sequence[Node], folder: Path, remedy: str) -> None:
    """Check that every node can write to this very folder, and not merely to one of its name."""
    folder.mkdir(parents=True, exist_ok=True)
    marker = folder / f".shared-{uuid.uuid4().hex}"
    marker.touch()
    try:
        for node, problem in ask(nodes, _sharing_problem, marker):
            if problem:
                raise InputError(f"Node {node_name(node)} {problem} {folder}. {remedy}")
    finally:
        marker.unlink()


def ask(
    nodes: Sequence[Node], question: Callable[[Any], Any], about: Any, *, once: bool = False
) -> list[tuple[Node, Any]]:
    """Each node's answer. With `once`, the process that gave it ends, and frees any GPU."""
    import ray
    from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

    remote = ray.remote(max_calls=int(once))(question)
    pinned = (NodeAffinitySchedulingStrategy(node["NodeID"], soft=False) for node in nodes)
    answers = [remote.options(num_cpus=0, scheduling_strategy=pin).remote(about) for pin in pinned]
    return list(zip(nodes, ray.get(answers), strict=True))


def _unreadable(paths: Sequence[str]) -> list[str]:
    missing = []
    for path in paths:
        try:
            Path(path).open("rb").close()
        except OSError:
            missing.append(path)
    return missing


def _sharing_problem(marker: Path) -> str | None:
    try:
        if not marker.exists():
            return "does not share the folder"
        tempfile.TemporaryFile(dir=marker.parent).close()
    except OSError as error:
        return f"cannot write ({error.strerror}) to"
    return None


def _times(needed: float, available: float) -> int:
    return math.floor(available / needed + 1e-9)


def node_name(node: Node) -> str:
    return f"{node['NodeManagerHostname']} ({node['NodeManagerAddress']})"
