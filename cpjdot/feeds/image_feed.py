"""Batches of images. Each augmentation has its own seed, so the workers change no result."""

from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from cpjdot.data.samples import Part, Task
from cpjdot.feeds.augment import Pixels, plain_view, strong_view, weak_view
from cpjdot.feeds.feed import Batch, Draw, Feed, View
from cpjdot.feeds.image_loader import ImageLoader
from cpjdot.feeds.preprocessing import completed
from cpjdot.seeds import derive_seed
from cpjdot.settings import Settings


@dataclass(frozen=True)
class _Job:
    """One file, decoded once for all its views."""

    path: str
    views: tuple[View, ...]
    seed: int


class ImageFeed(Feed):
    """Images read from disk as they are needed. Memory holds a few batches and the cache."""

    def __init__(self, task: Task, settings: Settings, device: torch.device) -> None:
        super().__init__(task, settings, device)
        model = completed(settings.model, task.levels)
        self.loader = ImageLoader(
            model, device, settings.train.workers, settings.train.image_cache_mb
        )
        # A fetch is seeded by its place within the step, which a resumed run reaches alike.
        self._step, self._fetches = -1, 0

    def batches(self, draws: Mapping[str, Draw], steps: range) -> Generator[dict[str, Batch]]:
        samplers = self.samplers(draws)
        labels = {name: self.labels(draw.part) for name, draw in draws.items()}

        def jobs(step: int) -> Iterator[_Job]:
            for name, draw in draws.items():
                rows = samplers[name].rows(step).tolist()
                yield from self._jobs(draw.part, rows, draw.views, step, "draw", name)

        with closing(self.loader.ahead(self._load, map(jobs, steps))) as loaded:
            for step, images in zip(steps, map(iter, loaded), strict=True):
                batches = {}
                for name, draw in draws.items():
                    rows = self.to_device(torch.from_numpy(samplers[name].rows(step)))
                    views = self._tensors(list(islice(images, len(rows))), len(draw.views))
                    batches[name] = Batch(views, labels[name].index_select(0, rows), rows)
                self._step, self._fetches = step, 0
                yield batches

    def fetch(self, part: Part, rows: Tensor, view: View) -> Tensor:
        self._fetches += 1
        jobs = self._jobs(part, rows.tolist(), (view,), self._step, "fetch", self._fetches)
        (images,) = self.loader.ahead(self._load, [jobs])
        return self._tensors(images, 1)[0]

    def scan(self, part: Part) -> Iterator[Tensor]:
        return self.loader.scan(np.asarray(self.task.part(part).paths).tolist())

    def _jobs(
        self, part: Part, rows: Sequence[int], views: tuple[View, ...], *purpose: str | int
    ) -> Iterator[_Job]:
        paths = np.asarray(self.task.part(part).paths)
        for position, row in enumerate(rows):
            seed = derive_seed(self.settings.seed, "augment", *purpose, position)
            yield _Job(paths[row], views, seed)

    def _load(self, job: _Job) -> list[Pixels]:
        image = self.loader.resized(job.path, draft="plain" not in job.views)
        side = self.loader.side
        generator = np.random.default_rng(job.seed)
        augment = {"weak": weak_view, "strong": strong_view}
        return [
            plain_view(image, side) if view == "plain" else augment[view](image, side, generator)
            for view in job.views
        ]

    def _tensors(self, images: list[list[Pixels]], views: int) -> tuple[Tensor, ...]:
        return tuple(self.loader.tensor([image[view] for image in images]) for view in range(views))
