"""What a model or a search adds to the results that every run has."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from pipelines.report.page import Section


@dataclass(frozen=True)
class Extras:
    """`figures` are further keys of summary.json, and `sections` go into the report.

    `remarks` are sentences that follow the figures in the terminal and in the report.
    """

    figures: Mapping[str, Any] = field(default_factory=dict)
    remarks: Sequence[str] = ()
    sections: Sequence[Section] = ()

    def __add__(self, other: "Extras") -> "Extras":
        return Extras(
            {**self.figures, **other.figures},
            [*self.remarks, *other.remarks],
            [*self.sections, *other.sections],
        )
