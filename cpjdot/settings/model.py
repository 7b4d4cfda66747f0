"""The `model` section: the network and the form of its input."""

from typing import Literal

from pydantic import Field, field_validator

from cpjdot.settings.section import Count, Positive, Section

# With the weights, these decide which features an image gets.
FEATURE_FIELDS = ("backbone", "image_size", "crop_fraction", "mean", "std")


class ModelSettings(Section):
    hidden: Count | None = 128
    standardize: Literal["auto", "feature", "global", "none"] = "auto"

    # The rest applies to images only.
    backbone: str = "resnet18"
    weights: str = Field(default="pretrained", min_length=1)
    frozen: bool = False
    image_size: int = Field(default=224, ge=8, le=2048)
    crop_fraction: float = Field(default=0.875, ge=0.25, le=1)
    mean: tuple[float, float, float] = (0.485, 0.456, 0.406)
    std: tuple[Positive, Positive, Positive] = (0.229, 0.224, 0.225)
    batch_norm: Literal["joint", "frozen"] = "joint"

    @property
    def has_factory(self) -> bool:
        """Whether building the backbone imports the user's own code."""
        return ":" in self.backbone

    @field_validator("backbone")
    @classmethod
    def _name_or_factory(cls, backbone: str) -> str:
        module, colon, factory = backbone.partition(":")
        names = [*module.split("."), factory] if colon else [module]
        if not all(name.isidentifier() for name in names):
            raise ValueError("use a torchvision name such as resnet34, or package.module:factory")
        return backbone

    @field_validator("mean", "std", mode="before")
    @classmethod
    def _one_number_for_all_channels(cls, value: object) -> object:
        return (value,) * 3 if isinstance(value, int | float) else value
