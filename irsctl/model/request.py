"""The one beam request, shared by every front."""

from typing import Annotated, Self

from pydantic import BeforeValidator, PlainValidator, model_validator

from irsctl.model.geometry import Direction, End, Point, direction, point
from irsctl.model.units import plain
from irsctl.model.validation import Checked


def _listed(given: object) -> object:
    """Tell one end, as in `(30, 0)`, from a list of them, as in `[(30, 0)]` or `["30", "0"]`."""
    given = plain(given)
    if given is None:
        return ()
    if isinstance(given, list | tuple) and (
        not given or any(isinstance(plain(item), list | tuple | str) for item in given)
    ):
        return given
    return (given,)


CheckedDirection = Annotated[Direction, PlainValidator(direction)]
CheckedPoint = Annotated[Point, PlainValidator(point)]


class Illumination(Checked):
    """Where the transmitter is, in one of three ways. Without any, it is at (0, 0)."""

    source: CheckedDirection | None = None
    incident: CheckedDirection | None = None
    source_point: CheckedPoint | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.source, self.incident, self.source_point).count(None) < 2:
            raise ValueError("give only one of source, incident and source_point")
        return self

    @property
    def transmitter(self) -> End:
        if self.incident:
            return Direction(self.incident.theta_deg, (self.incident.phi_deg + 180) % 360)
        return self.source or self.source_point or Direction(0.0, 0.0)


class BeamRequest(Illumination):
    to: Annotated[tuple[CheckedDirection, ...], BeforeValidator(_listed)] = ()
    to_point: Annotated[tuple[CheckedPoint, ...], BeforeValidator(_listed)] = ()

    @model_validator(mode="after")
    def _one_target(self) -> Self:
        if len(self.targets) != 1:
            raise ValueError("give one target: a direction in `to` or a position in `to_point`")
        return self

    @property
    def targets(self) -> tuple[End, ...]:
        return self.to + self.to_point
