"""The options that say how to read a file of reflections."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from irsctl.model.surface import Surface
from irsctl.model.validation import Checked

_AnyCase = BeforeValidator(lambda given: given.lower() if isinstance(given, str) else given)


class ReadOptions(Checked):
    """Answers to what a file leaves open. Each is an option of `irsctl calibration import`."""

    parameter: str | None = None
    frequency_unit: Annotated[Literal["hz", "khz", "mhz", "ghz", "thz"] | None, _AnyCase] = None
    magnitude_unit: Annotated[Literal["db", "linear"] | None, _AnyCase] = None
    phase_unit: Annotated[Literal["deg", "rad"] | None, _AnyCase] = None
    columns: str | None = None
    one_based: bool = False
    axes: str | None = None
    frequencies: str | None = None
    states: str | None = None
    where: tuple[str, ...] = ()
    interpolate: Annotated[int, Field(ge=2, le=256)] | None = None
    surface: Surface | None = None
    is_used_directly: bool = False  # no option: true for --calibration, false for an import

    @property
    def named_labels(self) -> set[str]:
        """The parameters that --states and --where name, in lower case."""
        given = (self.states or "", *self.where)
        return {text.partition("=")[0].strip().lower() for text in given} - {""}
