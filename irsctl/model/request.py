"""The one beam request, shared by every front."""

from collections.abc import Callable, Sequence
from typing import Annotated, Any, ClassVar, NamedTuple, Self

from pydantic import (
    BeforeValidator,
    Field,
    PlainValidator,
    WithJsonSchema,
    model_validator,
)

from irsctl.model import geometry
from irsctl.model.geometry import Direction, End, Point, azel, direction, point
from irsctl.model.sector import Sector, sector
from irsctl.model.units import band, frequency, numbers, plain
from irsctl.model.validation import Checked, given_keys, parsed, validated
from irsctl.solve.multibeam import MAX_BEAMS

MAX_NULLS = 32
_AZEL_KEYS = frozenset(["source_azel", "to_azel", "null_azel"])


def listed(given: object) -> Sequence[object]:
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


_ANGLES = _numbers_schema(1, 2, "theta, phi in degrees")
_METRES = _numbers_schema(3, 3, "x, y, z in metres")
CheckedDirection = Annotated[Direction, PlainValidator(direction), _ANGLES]
CheckedPoint = Annotated[Point, PlainValidator(point), _METRES]
# Only a source may be behind the surface. `Aperture.check_source` knows whether it must be.
_SourceDirection = Annotated[Direction, PlainValidator(geometry.source_direction), _ANGLES]
_SourcePoint = Annotated[Point, PlainValidator(geometry.source_point), _METRES]
Frequency = Annotated[float, PlainValidator(frequency), WithJsonSchema({"type": "number"})]


Band = Annotated[
    tuple[float, float], PlainValidator(band), _numbers_schema(2, 2, "the lowest and highest hertz")
]


def _with_width(parse: Callable[[object], End], count: int) -> Callable[[object], Any]:
    def checked(given: object) -> tuple[float, ...]:
        values = numbers(given)
        if len(values) > count + 1 or not 0 <= sum(values[count:]) <= 90:
            raise ValueError(f"give {count} numbers, and then any width of 0 to 90 degrees")
        return (*parse(values[:count]), float(sum(values[count:])))

    return checked


NullDirection = Annotated[
    tuple[float, ...],
    PlainValidator(_with_width(direction, 2)),
    _numbers_schema(1, 3, "theta, phi, any width"),
]
NullPoint = Annotated[
    tuple[float, ...],
    PlainValidator(_with_width(point, 3)),
    _numbers_schema(3, 4, "x, y, z, any width in degrees"),
]
CheckedSector = Annotated[
    Sector, PlainValidator(sector), _numbers_schema(2, 4, "azimuth from, to; elevation from, to")
]
# Such keys become theta and phi before anything else is checked, so nothing later meets them.
AzEl = Annotated[tuple[float, ...], _numbers_schema(1, 2, "azimuth, elevation in degrees")]
NullAzEl = Annotated[tuple[float, ...], _numbers_schema(1, 3, "azimuth, elevation, any width")]


class Null(NamedTuple):
    end: End
    width_deg: float  # of the cone around it, from edge to edge


class Illumination(Checked):
    """Where the transmitter is, in one of four ways. Without any, it is at (0, 0)."""

    source: _SourceDirection | None = None
    incident: CheckedDirection | None = None
    source_point: _SourcePoint | None = None
    source_azel: AzEl | None = None

    later_keys: ClassVar[tuple[str, ...]] = ("source_azel",)

    @model_validator(mode="before")
    @classmethod
    def _in_theta_and_phi(cls, given: Any) -> Any:
        if not isinstance(given, dict) or _AZEL_KEYS.isdisjoint(given):
            return given
        keys = dict(given)
        if (source := keys.pop("source_azel", None)) is not None:
            if any(keys.get(key) is not None for key in Illumination.model_fields):
                raise ValueError(
                    "source_azel: give only one of it, source, incident and source_point"
                )
            keys["source"] = parsed("source_azel", geometry.source_azel, source)
        for key, parse in (("to", azel), ("null", _with_width(azel, 2))):
            if (name := f"{key}_azel") in cls.model_fields and key in cls.model_fields:
                more = [parsed(name, parse, one) for one in listed(keys.pop(name, None))]
                keys[key] = [*listed(keys.get(key)), *more]
        return keys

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

    to: Annotated[tuple[CheckedDirection, ...], BeforeValidator(listed)] = ()
    to_point: Annotated[tuple[CheckedPoint, ...], BeforeValidator(listed)] = ()
    to_azel: tuple[AzEl, ...] = ()

    later_keys = (*Illumination.later_keys, "to_azel")

    @property
    def targets(self) -> tuple[End, ...]:
        return self.to + self.to_point


class Aim(Paths):
    """A beam request without its goals: enough to describe what given states are for."""

    frequency_hz: Frequency | None = None
    sector: CheckedSector | None = None

    @property
    def targets(self) -> tuple[End, ...]:
        return (self.sector.centre,) if self.sector else self.to + self.to_point

    @model_validator(mode="after")
    def _a_sector_stands_alone(self) -> Self:
        if self.sector and (self.to or self.to_point):
            raise ValueError("sector: it takes no other target")
        return self


def aim_of(request: Illumination, **more: object) -> Aim:
    return validated(
        Aim, {k: v for k, v in given_keys(request).items() if k in Aim.model_fields} | more
    )


class Goals(Illumination):
    """All that a beam and a codebook's entries share: everything but the targets."""

    null: Annotated[
        tuple[NullDirection, ...], BeforeValidator(listed), Field(max_length=MAX_NULLS)
    ] = ()
    null_point: Annotated[
        tuple[NullPoint, ...], BeforeValidator(listed), Field(max_length=MAX_NULLS)
    ] = ()
    null_azel: tuple[NullAzEl, ...] = ()
    low_sidelobes: bool = False
    band: Band | None = None
    fair: bool = False
    max_loss_db: Annotated[float, Field(ge=0, le=30)] = 1.0
    uncertainty: Annotated[float, Field(ge=0, le=1)] | None = None

    @property
    def nulls(self) -> list[Null]:
        directions = [Null(Direction(*values[:2]), values[2]) for values in self.null]
        return directions + [Null(Point(*values[:3]), values[3]) for values in self.null_point]

    @property
    def needs_search(self) -> bool:
        return bool(self.null or self.null_point or self.low_sidelobes or self.band or self.fair)


class BeamRequest(Aim, Goals):
    weights: Annotated[tuple[Weight, ...], BeforeValidator(numbers)] | None = None

    @property
    def needs_search(self) -> bool:
        return bool(self.sector) or super().needs_search

    @property
    def beam_count(self) -> int:
        return len(self.targets)

    @model_validator(mode="after")
    def _enough_targets(self) -> Self:
        if self.sector and (self.weights or self.low_sidelobes):
            raise ValueError("sector: it takes no weights and no low_sidelobes")
        count = len(self.targets)
        if not count:
            raise ValueError(
                "to: give a target's direction, or its azimuth and elevation in to_azel, its "
                "position in to_point, or a sector"
            )
        if count > MAX_BEAMS:
            raise ValueError(f"to: there are {count} targets, and the limit is {MAX_BEAMS}")
        if self.weights is not None and len(self.weights) != count:
            raise ValueError(f"weights: give {count}, one for each target")
        return self
