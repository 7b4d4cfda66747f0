"""The `model` section: the network and the form of its input."""

from typing import Literal

from cpjdot.settings.section import Count, Positive, Section


class ModelSettings(Section):
    hidden: Count = 128
    standardize: Literal["feature", "global", "none"] = "feature"

    # The rest applies to images only.
    backbone: str = "resnet18"
    weights: str = "pretrained"
    frozen: bool = False
    image_size: Count = 224
    mean: tuple[float, float, float] = (0.485, 0.456, 0.406)
    std: tuple[Positive, Positive, Positive] = (0.229, 0.224, 0.225)
    batch_norm: Literal["joint", "frozen"] = "joint"
