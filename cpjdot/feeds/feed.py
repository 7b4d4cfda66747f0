"""Batches for training. The rows of a batch depend only on the seed and the step."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Generator, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from cpjdot.data.samples import Part, Samples, Task
from cpjdot.feeds.moments import moments
from cpjdot.seeds import derive_seed
from cpjdot.settings import Settings

View = Literal["plain", "weak", "strong"]

SCAN_ROWS = 4096
# Seeding a generator costs more than drawing from it, so one serves this many steps.
BLOCK_STEPS = 50


@dataclass(frozen=True)
class Draw:
    """`size` rows of a part at every step, or all its rows if `size` is None.

    A `balanced` draw gives every class an equal share. Repeating a view makes independent copies.
    """

    part: Part
    size: int | None
    views: tuple[View, ...] = ("weak",)
    balanced: bool = False


@dataclass(frozen=True)
class Batch:
    """Drawn rows on the training device. `rows` index the part; `views` follow the `Draw`."""

    views: tuple[Tensor, ...]
    labels: Tensor
    rows: Tensor

    @property
    def inputs(self) -> Tensor:
        return self.views[0]


class RowSampler:
    """The rows of one draw at any step, with no state to store in a checkpoint."""

    def __init__(self, draw: Draw, labels: NDArray[np.int64], seed: int) -> None:
        self.draw = draw
        self.seed = seed
        self.by_class = np.argsort(labels, kind="stable")
        _, self.class_starts, self.class_sizes = np.unique(
            labels[self.by_class], return_index=True, return_counts=True
        )
        self._block, self._rows = -1, np.empty(0, dtype=np.int64)

    def rows(self, step: int) -> NDArray[np.int64]:
        if self.draw.size is None:
            return np.arange(len(self.by_class))
        block, position = divmod(step, BLOCK_STEPS)
        if block != self._block:
            self._block, self._rows = block, self._draw_block(block, self.draw.size)
        return self._rows[position]

    def _draw_block(self, block: int, size: int) -> NDArray[np.int64]:
        generator = np.random.default_rng((self.seed, block))
        available = len(self.class_sizes if self.draw.balanced else self.by_class)
        drawn = np.stack([_spread(generator, available, size) for _ in range(BLOCK_STEPS)])
        if not self.draw.balanced:
            return drawn
        members = (generator.random(drawn.shape) * self.class_sizes[drawn]).astype(np.int64)
        return self.by_class[self.class_starts[drawn] + members]


def _spread(generator: np.random.Generator, available: int, size: int) -> NDArray[np.int64]:
    """`size` numbers below `available` in random order, repeating as few as possible."""
    rounds, rest = divmod(size, available)
    chosen = generator.choice(available, rest, replace=False)
    if rounds == 0:
        return chosen
    return generator.permutation(np.concatenate([np.arange(available)] * rounds + [chosen]))


class Feed(ABC):
    """A task's samples as tensors on the training device."""

    def __init__(self, task: Task, settings: Settings, device: torch.device) -> None:
        self.task = task
        self.settings = settings
        self.device = device

    @property
    def original(self) -> "Feed":
        """The feed of the inputs that a deployed model takes."""
        return self

    def batches(self, draws: Mapping[str, Draw], steps: range) -> Generator[dict[str, Batch]]:
        """Yield the batches of each step in turn."""
        samplers = self.samplers(draws)
        labels = {name: self.labels(draw.part) for name, draw in draws.items()}
        for step in steps:
            batches = {}
            for name, draw in draws.items():
                rows = self.to_device(torch.from_numpy(samplers[name].rows(step)))
                views = tuple(self.fetch(draw.part, rows, view) for view in draw.views)
                batches[name] = Batch(views, labels[name].index_select(0, rows), rows)
            yield batches

    @abstractmethod
    def fetch(self, part: Part, rows: Tensor, view: View) -> Tensor:
        """Inputs for rows that a method picks while training, so cannot be loaded ahead."""

    @abstractmethod
    def scan(self, part: Part) -> Iterator[Tensor]:
        """All inputs of a part, unaugmented and in order, a chunk at a time."""

    def labels(self, part: Part) -> Tensor:
        return self.to_device(torch.tensor(self.task.part(part).labels))

    def samplers(self, draws: Mapping[str, Draw]) -> dict[str, RowSampler]:
        seed = self.settings.seed
        return {
            name: RowSampler(draw, self.task.part(draw.part).labels, derive_seed(seed, name))
            for name, draw in draws.items()
        }

    def to_device(self, tensor: Tensor) -> Tensor:
        if self.device.type == "cuda" and tensor.is_cpu:
            tensor = tensor.pin_memory()  # a copy from pageable memory would wait for the GPU
        return tensor.to(self.device, non_blocking=True)


class FeatureFeed(Feed):
    """Feature vectors, kept on the device.

    Features have no crops or colours: the weak view is the vector itself, and the strong view
    drops some features to their mean and adds noise in proportion to their spread.
    """

    def __init__(self, task: Task, settings: Settings, device: torch.device) -> None:
        super().__init__(task, settings, device)
        self._features: dict[Part, Tensor] = {}

    def features(self, part: Part) -> Tensor:
        if part not in self._features:
            self._features[part] = self._load(part)
        return self._features[part]

    def fetch(self, part: Part, rows: Tensor, view: View) -> Tensor:
        features = self.features(part).index_select(0, rows)
        return self._perturbed(features) if view == "strong" else features

    def scan(self, part: Part) -> Iterator[Tensor]:
        return iter(self.features(part).split(SCAN_ROWS))

    def _load(self, part: Part) -> Tensor:
        return shared_tensor(self.task.part(part)).to(self.device)

    @cached_property
    def _mean_and_spread(self) -> Tensor:
        target = [part for part in (self.task.labeled, self.task.unlabeled) if len(part)]
        mean, variance = moments(np.asarray(part.features) for part in target or [self.task.source])
        return self.to_device(torch.from_numpy(np.stack([mean, np.sqrt(variance)])).float())

    def _perturbed(self, features: Tensor) -> Tensor:
        mean, spread = self._mean_and_spread
        dropout, noise = self.settings.train.feature_dropout, self.settings.train.feature_noise
        kept = _coin_flips(features, 1 - dropout)
        perturbed = torch.addcmul(mean, features - mean, kept, value=1 / (1 - dropout))
        if noise:
            perturbed.addcmul_(torch.randn_like(features), spread, value=noise)
        return perturbed


def shared_tensor(samples: Samples) -> Tensor:
    """The samples' features without a copy, so that a node's workers share them. Never write it."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")  # as Ray's are
        return torch.from_numpy(np.asarray(samples.features, np.float32))


def _coin_flips(like: Tensor, chance: float) -> Tensor:
    """Ones with the given chance, else zeros.

    Drawing dominates the cost of a view, so each random number is cut into four of 16 bits.
    """
    numbers = like.new_empty(-(-like.numel() // 4), dtype=torch.int64).random_(-(2**63), None)
    uniform = numbers.view(torch.int16)[: like.numel()].view(like.shape).to(like.dtype)
    return uniform.lt_(chance * 2**16 - 2**15)
