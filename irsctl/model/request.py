"""The one beam request, shared by every front."""

from typing import Annotated, Self

from pydantic import BeforeValidator, Field, PlainValidator, WithJsonSchema, model_validator

from irsctl.model.geometry import Direction, End, Point, direction, point
from irsctl.model.units import frequency, numbers, plain
from irsctl.model.validation import Checked
from irsctl.solve.multibeam import MAX_BEAMS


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


def _numbers_schema(least: int, most: int, description: str) -> WithJsonSchema:
    sized = {"type": "array", "items": {"type": "number"}, "minItems": least, "maxItems": most}
    return WithJsonSchema(sized | {"description": description})


CheckedDirection = Annotated[
    Direction, PlainValidator(direction), _numbers_schema(1, 2, "theta, phi in degrees")
]
CheckedPoint = Annotated[Point, PlainValidator(point), _numbers_schema(3, 3, "x, y, z in metres")]
Frequency = Annotated[float, PlainValidator(frequency), WithJsonSchema({"type": "number"})]


class Illumination(Checked):
    """Where the transmitter is, in one of three ways. Without any, it is at (0, 0)."""

    source: CheckedDirection | None = None
    incident: CheckedDirection | None = None
    source_point: CheckedPoint | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.source, self.incident, self.source_point).count(None) < 2:
            raise ValueError("source: give only one of source, incident and source_point")
        return self

    @property
    def transmitter(self) -> End:
        if self.incident:
            return Direction(self.incident.theta_deg, (self.incident.phi_deg + 180) % 360)
        return self.source or self.source_point or Direction(0.0, 0.0)


Weight = Annotated[float, Field(gt=0, le=1e6)]


class Paths(Illumination):
    """The source and any targets."""

    to: Annotated[tuple[CheckedDirection, ...], BeforeValidator(_listed)] = ()
    to_point: Annotated[tuple[CheckedPoint, ...], BeforeValidator(_listed)] = ()

    @property
    def targets(self) -> tuple[End, ...]:
        return self.to + self.to_point


class BeamRequest(Paths):
    frequency_hz: Frequency | None = None
    weights: Annotated[tuple[Weight, ...], BeforeValidator(numbers)] | None = None

    @model_validator(mode="after")
    def _enough_targets(self) -> Self:
        count = len(self.targets)
        if not count:
            raise ValueError("to: give a target's direction, or its position in to_point")
        if count > MAX_BEAMS:
            raise ValueError(f"to: there are {count} targets, and the limit is {MAX_BEAMS}")
        if self.weights is not None and len(self.weights) != count:
            raise ValueError(f"weights: give {count}, one for each target")
        return self
