"""Embedding on Ray's workers and their GPUs.

The driver sends the backbone's tensors and the files' bytes, and keeps the cache. Workers therefore
need no shared folder and no download, and a job resumes whichever nodes it then gets.
"""

import logging
from collections.abc import Generator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import ray
from ray.exceptions import RayError, RayTaskError
from torch import Tensor

from cpjdot.data.checks.integrity import THREADS
from cpjdot.data.images.decoding import Encoded, UnreadableImageError
from cpjdot.models.backbones import HubConfig, stored_backbone
from cpjdot.models.embedding import Embedder, Features
from cpjdot.models.extractor import Extractor
from cpjdot.settings.model import ModelSettings
from pipelines.cluster.connection import Cluster, Workers
from pipelines.cluster.process import prepare_worker

logger = logging.getLogger(__name__)

# A worker decodes one batch while its GPU computes the other.
BATCHES_PER_WORKER = 2
PATIENCE_SECONDS = 30


class _Worker:
    def start(
        self,
        workers: Workers,
        settings: ModelSettings,
        config: HubConfig,
        tensors: Mapping[str, Tensor],
        threads: int | None,
    ) -> None:
        device = prepare_worker(workers)
        backbone = stored_backbone(settings, config, tensors)
        self._extractor = Extractor(backbone, settings, device, threads)

    def extract(self, images: Sequence[bytes]) -> tuple[Features, float]:
        [result] = self._extractor.extract([images])
        return result


class RayExtractor:
    """Each free worker takes the next batch. One that fails is dropped, and its batches go on."""

    def __init__(self, cluster: Cluster, embedder: Embedder) -> None:
        self._cluster, self._embedder = cluster, embedder
        self._workers = cluster.workers_for(images=True)
        self.parallel = self._workers.concurrent
        logger.info("Embedding on Ray's workers, %s.", self._workers)
        self._actors: list[Any] = []
        self._free: list[Any] = []  # an actor once for each batch that it has room for
        # Each call under way, with its actor and the number of its batch, or None while starting.
        self._calls: dict[Any, tuple[Any, int | None]] = {}
        self._results: dict[int, tuple[Features, float]] = {}

    def extract(self, batches: Sequence[Sequence[Encoded]]) -> Generator[tuple[Features, float]]:
        self.parallel = min(self.parallel, len(batches))
        # Only a few results may wait for a slow batch, so that memory does not grow.
        window = 2 * BATCHES_PER_WORKER * self.parallel
        try:
            self._start()
            for number in range(len(batches)):
                while number not in self._results and self._actors:
                    self._hand_out(batches, range(len(batches))[number : number + window])
                    self._collect()
                if number not in self._results:
                    logger.warning("No worker can embed, so this process does.")
                    self.parallel = 1
                    yield from self._embedder.here.extract(batches[number:])
                    return
                yield self._results.pop(number)
        finally:
            for actor in self._actors:
                ray.kill(actor)

    def _start(self) -> None:
        embedder, workers = self._embedder, self._workers
        kind = ray.remote(_Worker).options(
            num_cpus=workers.cpus,
            num_gpus=workers.gpus,
            max_concurrency=BATCHES_PER_WORKER if workers.expects_cuda and workers.gpus else 1,
        )
        tensors = ray.put(embedder.backbone.state_dict())
        arguments = workers, embedder.settings, embedder.config, tensors, embedder.workers
        self._actors = [kind.remote() for _ in range(self.parallel)]
        self._calls = {actor.start.remote(*arguments): (actor, None) for actor in self._actors}

    def _hand_out(self, batches: Sequence[Sequence[Encoded]], numbers: range) -> None:
        taken = {number for _, number in self._calls.values()} | self._results.keys()
        for number in [number for number in numbers if number not in taken][: len(self._free)]:
            actor = self._free.pop(0)
            self._calls[actor.extract.remote(_contents(batches[number]))] = actor, number

    def _collect(self) -> None:
        """Wait for one call to end."""
        ended, _ = ray.wait(list(self._calls), timeout=PATIENCE_SECONDS)
        if not ended:
            self._cluster.check_resources()
            return
        actor, number = self._calls.pop(ended[0])
        try:
            result = ray.get(ended[0])
        except RayError as error:
            self._drop(actor, error.cause if isinstance(error, RayTaskError) else error)
            return
        if number is not None:
            self._results[number] = result
        self._free += [actor] * (BATCHES_PER_WORKER if number is None else 1)

    def _drop(self, actor: Any, cause: BaseException) -> None:
        logger.warning("A worker stops embedding: %s", str(cause).strip().partition("\n")[0])
        ray.kill(actor)
        self._actors = [other for other in self._actors if other is not actor]
        self._free = [other for other in self._free if other is not actor]
        self._calls = {call: its for call, its in self._calls.items() if its[0] is not actor}


def _contents(images: Sequence[Encoded]) -> list[bytes]:
    def content(image: Encoded) -> bytes:
        try:
            return image if isinstance(image, bytes) else Path(image).read_bytes()
        except OSError as error:
            raise UnreadableImageError(image, error.strerror or str(error)) from None

    with ThreadPoolExecutor(THREADS) as threads:
        return list(threads.map(content, images))
