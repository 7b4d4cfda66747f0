"""The `method` sections of the two methods that use every label: `auto`, and its peer."""

from typing import Annotated, Literal

from pydantic import Field

from cpjdot.settings.section import Fraction, Level, Positive, Section, Weight


class AutoSettings(Section):
    """The heads' weights count in labels of the target: the source weighs as much as 300 of them.

    The recipe `views` averages heads on several views, and `single` chooses one head on one.
    `transport`, `lambda_c` and `alpha` act only where a search tunes a view.
    """

    name: Literal["auto"] = "auto"
    recipe: Literal["views", "single"] = "views"
    transport: bool = False
    lambda_a: Weight = 1.0
    lambda_cls: Weight = 0.5
    lambda_c: Weight = 0.01
    alpha: Level = 0.1
    coupling: Fraction = 0.4
    smoothing: Fraction = 0.3
    source_weight: Annotated[float, Field(ge=0, le=1e4)] = 300.0
    graph_weight: Annotated[float, Field(ge=0, le=1e4)] = 150.0
    # Below this, rounding in the stored terms could outweigh it.
    ridge: Annotated[float, Field(ge=0.005)] = 0.05


class PeerSettings(Section):
    """Logistic regression or extra trees, with cross-conformal sets. `c` is the regression's C."""

    name: Literal["peer"] = "peer"
    classifier: Literal["logistic", "trees"] = "logistic"
    c: Positive = 30.0
    folds: int = Field(default=5, ge=2)
