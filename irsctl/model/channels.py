"""A user's own channels, as from a ray tracer or a channel estimate, in place of a geometry.

A receiver gets the field

    direct + the sum over the elements of Gamma_i h_i,

where h_i is element i's cascaded channel: the product of its two legs, from the transmitter to the
element and from the element to the receiver. Time goes as exp(+jwt), so a path of length d has the
phase exp(-jkd).
"""

from collections.abc import Mapping
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import BeforeValidator, PlainValidator, WithJsonSchema

from irsctl.errors import InputError, warn
from irsctl.model.aperture import Aperture, Source
from irsctl.model.complex_arrays import complex_array
from irsctl.model.request import BeamRequest, Frequency, Weight, listed
from irsctl.model.units import numbers
from irsctl.model.validation import Checked, validated
from irsctl.solve.multibeam import MAX_BEAMS
from irsctl.support.arrays import Complexes, Floats

CHANNEL_KEYS = "channels", "direct"
_LARGEST, _SMALLEST = 1e60, 1e-60  # magnitudes, so that the product of two legs can be squared
_FAINTEST = 1e-12  # of the strongest incident wave. The coupled model divides by that wave.


class Legs(NamedTuple):
    to_elements: np.ndarray  # from the transmitter, (rows, columns)
    from_elements: np.ndarray  # to the receiver, (rows, columns) or (receivers, rows, columns)


class Channels(NamedTuple):
    """What the solvers need of a request, whether it gave a geometry or its own channels."""

    z: Complexes  # (receivers, n): the cascaded channels
    source: Source  # only coupling depends on it
    weights: Floats
    direct: Complexes | None = None  # (receivers,)
    scale: float = 1.0  # `z` and `direct` are in this unit, so that the sum of |z| is about 1

    @property
    def direct_or_zero(self) -> Complexes | complex:
        """The direct paths, or 0 without any."""
        return 0 if self.direct is None else self.direct


def _check_finite(name: str, values: np.ndarray) -> None:
    if (is_bad := ~(np.abs(values) < _LARGEST)).any():
        index = np.argwhere(is_bad)[0].tolist()
        place = f"the value at {index}" if index else "the value"
        raise InputError(f"{name}: {place} is {values[tuple(index)]}. Give finite numbers.")


def _cascaded_or_legs(given: Any) -> np.ndarray | Legs:
    if isinstance(given, Mapping) and given.keys() & {*Legs._fields}:
        if given.keys() != {*Legs._fields}:
            raise ValueError("give the legs as to_elements and from_elements, and nothing else")
        return Legs(*(complex_array(given[name]) for name in Legs._fields))
    if isinstance(given, tuple) and len(given) == 2:
        return Legs(*map(complex_array, given))
    return complex_array(given)


def _schema(description: str) -> WithJsonSchema:
    return WithJsonSchema({"description": f'{description}, as {{"re": ..., "im": ...}}'})


class ChannelRequest(Checked):
    channels: Annotated[
        Any,
        PlainValidator(_cascaded_or_legs),
        _schema(
            "In place of a source and targets: each element's cascaded channel, or its legs "
            "to_elements and from_elements. Each is a list of rows, or one for each receiver"
        ),
    ]
    direct: Annotated[
        Any, PlainValidator(complex_array), _schema("With channels: each receiver's direct path")
    ] = None
    weights: Annotated[tuple[Weight, ...], BeforeValidator(numbers)] | None = None
    fair: bool = False
    frequency_hz: Frequency | None = None

    @property
    def has_legs(self) -> bool:
        return isinstance(self.channels, Legs)

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        return self.channels if self.has_legs else (self.channels,)

    @property
    def has_direct_path(self) -> bool:
        return self.direct is not None and bool(self.direct.any())

    @property
    def beam_count(self) -> int:
        last = self.arrays[-1]
        return len(last) if last.ndim == 3 else 1

    @property
    def needs_search(self) -> bool:
        return self.fair and self.beam_count > 1

    def on(self, aperture: Aperture) -> Channels:
        """Checked against this surface's shape."""
        if self.has_legs:
            z, incident = _product_of(self.channels, aperture)
        else:
            z = _flat("channels", self.channels, aperture)
            incident = np.ones(aperture.surface.size, np.complex128)  # unused without coupling
        if self.weights is not None and len(self.weights) != len(z):
            hint = " A tuple of two arrays is the two legs; stack receivers with np.stack."
            raise InputError(
                f"weights: give {len(z)}, one for each receiver in channels.{hint * self.has_legs}"
            )
        scale, direct = float(np.abs(z).sum(axis=1).mean()), self._direct(len(z))
        weights = np.array(self.weights or [1.0] * len(z))
        return Channels(
            z / scale, incident, weights, None if direct is None else direct / scale, scale
        )

    def _direct(self, receivers: int) -> Complexes | None:
        if not self.has_direct_path:
            return None
        _check_finite("direct", self.direct)
        if np.squeeze(self.direct).shape not in ((), (receivers,)):
            raise InputError(
                f"direct: the shape is {self.direct.shape}, but channels has {receivers} "
                "receiver(s). Give one complex number for each."
            )
        return np.broadcast_to(self.direct.ravel(), receivers).astype(np.complex128)


AnyRequest = BeamRequest | ChannelRequest


def beam_request(keys: Mapping[str, Any]) -> AnyRequest:
    """A user's keys as a request of the kind that they describe."""
    if keys.keys().isdisjoint(CHANNEL_KEYS):
        return validated(BeamRequest, keys)
    given = {key: value for key, value in keys.items() if value is not None}
    if "channels" not in given:
        if "direct" in given:
            raise InputError(
                "direct: it needs channels too. To suit a beam to a direct path that you can "
                "measure, give measure (--align)."
            )
        return beam_request({k: v for k, v in keys.items() if k not in CHANNEL_KEYS})
    for key in BeamRequest.model_fields.keys() - ChannelRequest.model_fields.keys():
        if (value := given.pop(key, False)) is not False and listed(value):
            raise InputError(
                f"{key}: it applies only to a request with a source and targets, and channels "
                "replaces those. Drop one of the two."
            )
    request = validated(ChannelRequest, given)
    _warn_of_mistaken_pair(given["channels"], request)
    return request


def _warn_of_mistaken_pair(given: object, request: ChannelRequest) -> None:
    """Two arrays are legs in a tuple and receivers in a list. The other keys may hint otherwise."""
    is_listed = request.beam_count == 2 and type(given) is list and type(given[0]) is np.ndarray
    if is_listed and not (request.weights or request.fair):
        warn(
            "channels: a list of two arrays is taken as two receivers. To say so, use np.stack. "
            "For the two legs of one link, give a tuple."
        )
    elif type(given) is tuple and request.has_legs and request.fair and request.beam_count == 1:
        warn(
            "channels: a tuple of two arrays is taken as the two legs of one link, so fair does "
            "nothing. For two receivers, use np.stack."
        )


def _product_of(legs: Legs, aperture: Aperture) -> tuple[Complexes, Complexes]:
    """The cascaded channels, and the incident wave at a largest magnitude of 1."""
    incoming = _flat("channels, to_elements", legs.to_elements, aperture)
    outgoing = _flat("channels, from_elements", legs.from_elements, aperture)
    if len(incoming) > 1:
        raise InputError(
            f"channels, to_elements: it has {len(incoming)} transmitters, and irsctl steers for "
            "one. Give the transmitter's leg first; only the second leg has several receivers."
        )
    _check_reached("channels, the legs' product", incoming * outgoing)
    strongest = np.abs(incoming).max()
    incident = incoming[0] / strongest
    incident[np.abs(incident) < _FAINTEST] = _FAINTEST
    return incident * strongest * outgoing, incident


def _flat(name: str, values: np.ndarray, aperture: Aperture) -> Complexes:
    """(receivers, n), with 0 for an absent element."""
    surface = aperture.surface
    is_vector = values.shape in ((surface.size,), (surface.size, 1), (1, surface.size))
    if is_vector and 1 in surface.shape:
        values = values.reshape(surface.shape)  # any vector will do for one row or one column
    if values.shape[-2:] != surface.shape or values.ndim > 3 or not values.size:
        raise InputError(
            f"{name}: the shape is {values.shape}, but {aperture.name} needs {surface.shape}, or "
            f"(receivers, {surface.rows}, {surface.columns}). {_shape_advice(values, aperture)}"
        )
    if (count := values.size // surface.size) > MAX_BEAMS:
        raise InputError(f"{name}: there are {count} receivers, and the limit is {MAX_BEAMS}.")
    _check_finite(name, values := np.where(surface.is_present.reshape(surface.shape), values, 0))
    _check_reached(name, flat := values.reshape(count, -1).astype(np.complex128))
    return flat


def _check_reached(name: str, flat: Complexes) -> None:
    if (is_unreached := np.abs(flat).max(axis=1) < _SMALLEST).any():
        which = f" for receiver {is_unreached.argmax()}" * (len(flat) > 1)
        raise InputError(
            f"{name}: every value is 0{which}, so no states can help. Check that the antennas "
            "face the surface."
        )


def _shape_advice(values: np.ndarray, aperture: Aperture) -> str:
    surface = aperture.surface
    if values.shape[:2] == surface.shape and values.ndim == 3:
        return "Put the receivers on the first axis; in MATLAB, use permute(h, [3 1 2])."
    if surface.size in values.shape and values.size:
        return (
            "Reshape it, with the top row first. Note that MATLAB and Sionna number the elements "
            "down the columns, and NumPy along the rows."
        )
    return "Check the surface, and that rows come before columns."
