"""The `model` section: the network and the form of its input."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PlainSerializer, WrapValidator, field_validator, model_validator

from cpjdot.settings.by_input import AUTO
from cpjdot.settings.section import Count, Positive, Section

# Where these are "auto", the backbone's own configuration decides.
INPUT_FIELDS = ("image_size", "crop_fraction", "mean", "std", "resize", "interpolation")
# With the weights, these decide which features an image gets, but for rounding.
FEATURE_FIELDS = ("backbone", *INPUT_FIELDS, "white_level", "black_level")

_FACTORY = re.compile(r"[^\W\d]\w*(\.[^\W\d]\w*)*:[^\W\d]\w*")
_HUB_PREFIX = re.compile(r"^(hf[-_]hub:|hf://|https://huggingface\.co/)")
_TIMM_NAME = re.compile(r"[a-z]\w+\.[\w-]+")
_PATH = re.compile(r"[.~]|.*[/\\]")

_ACCEPT_AUTO = WrapValidator(
    lambda value, check: AUTO if str(value).lower() == AUTO else check(value)
)
_AS_IT_IS = PlainSerializer(lambda value: value)


class ModelSettings(Section):
    hidden: Count | None = 128
    standardize: Literal["auto", "feature", "global", "none"] = "auto"

    # The rest applies to images only.
    backbone: str = "resnet18"
    revision: str | None = Field(default=None, min_length=1)
    weights: str = Field(default="pretrained", min_length=1)
    frozen: bool = False
    layers: int = Field(default=0, ge=0, le=48)  # inner blocks that a frozen backbone also sums up
    tuned_blocks: int = Field(default=0, ge=0)  # train only this many last blocks; 0 is all of it
    image_size: Annotated[int, Field(ge=8, le=2048), _ACCEPT_AUTO, _AS_IT_IS] = AUTO
    crop_fraction: Annotated[float, Field(ge=0.25, le=1), _ACCEPT_AUTO, _AS_IT_IS] = AUTO
    mean: Annotated[tuple[float, float, float], _ACCEPT_AUTO, _AS_IT_IS] = AUTO
    std: Annotated[tuple[Positive, Positive, Positive], _ACCEPT_AUTO, _AS_IT_IS] = AUTO
    resize: Literal["auto", "stretch", "crop"] = "auto"
    interpolation: Literal["auto", "bilinear", "bicubic"] = "auto"
    white_level: Literal["auto", "image", "format", "window"] | float = "auto"
    black_level: Annotated[float, _ACCEPT_AUTO, _AS_IT_IS] = AUTO
    dicom_headers: bool = True  # heed padding, windows and an enhanced file's rescaling
    precision: Literal["auto", "half", "float32"] = "auto"
    batch_norm: Literal["joint", "frozen"] = "joint"
    affine_bottleneck: bool = False  # no ReLU after the hidden layer, whatever the method

    @property
    def has_factory(self) -> bool:
        """Whether building the backbone imports the user's own code."""
        return is_factory(self.backbone)

    @property
    def from_hub(self) -> bool:
        """Whether the backbone is a timm or Hugging Face model, by name or in a folder."""
        return not self.has_factory and not self.backbone.isidentifier()

    @property
    def allows_half(self) -> bool:
        """A factory's code may not bear bfloat16 or channels-last, so it has to ask for them."""
        return self.precision == "half" or (self.precision == "auto" and not self.has_factory)

    @field_validator("backbone")
    @classmethod
    def _known_form(cls, backbone: str) -> str:
        if is_factory(backbone):
            return backbone
        backbone = _HUB_PREFIX.sub("", backbone)
        if _TIMM_NAME.fullmatch(backbone):
            return f"timm/{backbone}"
        if not (backbone.isidentifier() or _PATH.match(backbone)):
            raise ValueError(
                "use a torchvision name such as resnet34, a Hugging Face name such as "
                "facebook/dinov2-small, a folder such as ./my-model, or package.module:factory"
            )
        return backbone

    @field_validator("mean", "std", mode="before")
    @classmethod
    def _one_number_for_all_channels(cls, value: object) -> object:
        return (value,) * 3 if isinstance(value, int | float) else value

    @field_validator("white_level", mode="wrap")
    @classmethod
    def _one_complaint(cls, value: Any, validate: Any) -> Any:
        try:
            return validate(value)
        except ValueError:
            raise ValueError("use auto, image, format, window or a number") from None

    @model_validator(mode="after")
    def _white_is_above_black(self) -> Self:
        black = 0 if self.black_level == AUTO else self.black_level
        if isinstance(self.white_level, str):
            if self.black_level != AUTO:
                raise ValueError("black_level needs a number as white_level")
        elif self.white_level <= black:
            raise ValueError("white_level must be above black_level, which is 0 unless set")
        return self


def is_factory(backbone: str) -> bool:
    return _FACTORY.fullmatch(backbone) is not None
