"""Write a model as an MLflow model, and print how to serve it."""

import argparse
import shlex
from collections.abc import Sequence
from pathlib import Path

from pipelines.command import cli
from pipelines.command.program import program

PORT = 5001  # MLflow's own page has 5000


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog=" ".join(program("pipelines.export")), description=__doc__, allow_abbrev=False
    )
    add = parser.add_argument
    add("model", metavar="MODEL", help="a run, search or model folder")
    add("--out", type=Path, required=True, metavar="FOLDER", help="new, or an earlier export")
    add(
        "--read-paths",
        action="store_true",
        help="let requests name files on the server (default: they must carry their samples)",
    )
    args = parser.parse_args(argv)
    folder = cli.output_folder(args.out, "export")

    from pipelines.mlflow_model import save_mlflow_model
    from pipelines.results.deployed import describe_promise, example_request
    from pipelines.runs.deployed import open_predictor

    predictor = open_predictor(args.model, None)
    save_mlflow_model(args.model, folder, read_paths=args.read_paths)
    card = predictor.card
    level = card.eval.alpha, card.eval.confidence
    lines = [
        f"Wrote the MLflow model {args.out}.",
        *describe_promise(predictor, *level, args.model),
    ]
    lines += [f"Warning: {notice}" for notice in predictor.level_notices(*level)]
    if card.takes_images and card.model.has_factory:
        lines.append(f"The server must be able to import the backbone {card.model.backbone}.")
    serve = ["mlflow", "models", "serve", "-m", str(folder), "--env-manager", "local"]
    lines += [
        "Requests may name files on the server, and anyone who reaches it can have them read."
        if args.read_paths
        else "Requests cannot name files on the server.",
        "\nServe it. The server has no authentication, so this keeps it on this machine:",
        f"    MLFLOW_DISABLE_TELEMETRY=true {shlex.join(serve)} --host 127.0.0.1 --port {PORT}",
        "Ask it for sets:",
        f"    {example_request(card, f'http://127.0.0.1:{PORT}/invocations')}",
    ]
    print("\n".join(lines))


if __name__ == "__main__":
    cli.run_command(main)
