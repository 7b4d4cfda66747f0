"""Runs the nodes of `two_nodes` until standard input closes. A line on it kills the second."""

import json
import os
import socket
import sys


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def serve():
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "w", buffering=1)
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())

    from ray.cluster_utils import Cluster

    cluster = Cluster()
    try:
        head = cluster.add_node(
            num_gpus=1,
            include_dashboard=True,
            dashboard_port=free_port(),
            dashboard_agent_listen_port=free_port(),
        )
        # Nodes that shared a folder would replace each other's copy of a job's files.
        second = cluster.add_node(num_gpus=1, temp_dir=f"{os.environ['RAY_TMPDIR']}/b")
        addresses = {"address": cluster.address, "dashboard": f"http://{head.webui_url}"}
        print(json.dumps(addresses | {"second": second.node_id[:8]}), file=answers)
        for _ in sys.stdin:
            cluster.remove_node(second, allow_graceful=False)
            print("lost", file=answers)
    finally:
        cluster.shutdown()


if __name__ == "__main__":
    serve()
