"""What the daemon computes. Each function needs only an aperture, and returns plain data.

So any of them can run in a solver process, and none of them can change the daemon's state.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from pydantic_core import to_json

from irsctl.beams.codebook import any_codebook
from irsctl.beams.own_channels import AnyBeam, solve_request
from irsctl.beams.solved import SolvedBeam
from irsctl.daemon import commands
from irsctl.errors import InputError, noted
from irsctl.formats.native.codebook_file import codebook_from
from irsctl.model.aperture import Aperture
from irsctl.model.book import Entry, book_from
from irsctl.model.channels import AnyRequest
from irsctl.model.geometry import Direction
from irsctl.model.request import BeamRequest
from irsctl.model.validation import given_keys, validated
from irsctl.radiation.field import Scene
from irsctl.radiation.pattern import Pattern, metrics_json
from irsctl.support.arrays import Ints


class BeamSummary(NamedTuple):
    """A beam's request and its predictions, made once so that reading the state takes no time."""

    request: BeamRequest | None  # None for a user's own channels, which the daemon does not keep
    predictions: dict[str, Any]
    gap_db: float | None


class BeamSolution(NamedTuple):
    states: Ints
    summary: BeamSummary
    answer: dict[str, Any]


class CodebookSolution(NamedTuple):
    states: np.ndarray
    entries: Sequence[Entry]
    made_from: Mapping[str, Any]
    warnings: list[str]


def solve_beam(request: AnyRequest, aperture: Aperture) -> BeamSolution:
    with noted(quiet=True):  # the answer has the warnings
        beam = solve_request(aperture, request)
        return BeamSolution(beam.states, _summary(beam), beam.to_json())


def make_codebook(request: commands.LoadCodebook, aperture: Aperture) -> CodebookSolution:
    with noted(quiet=True) as notes:
        if request.targets is not None:
            keys = given_keys(request)
            book = any_codebook(aperture, keys.pop("directions", None), keys)
        elif request.patterns is not None:
            book = book_from(request.patterns, aperture)
            notes += commands.flat_states_warnings(request.patterns, aperture.surface)
        else:
            book = codebook_from(request.codebook or {}, "codebook", aperture)
    return CodebookSolution(book.states, book.entries, book.made_from, notes)


def summarise(
    aperture: Aperture, request: dict[str, Any] | None, states: Ints | None
) -> BeamSummary | None:
    """Predict what given states do for a request. None if the calibration does not cover it."""
    if not request or states is None:
        return None
    try:
        return _summary(SolvedBeam(aperture, validated(BeamRequest, request), states))
    except InputError:
        return None


def pattern_json(
    states: Ints, summary: BeamSummary | None, version: int, step_deg: float, aperture: Aperture
) -> bytes:
    """The answer to GET /v1/pattern."""
    if summary and summary.request:
        beam = SolvedBeam(aperture, summary.request, states)
        beam.gap_db = summary.gap_db
        pattern = beam.pattern()
    else:
        pattern = Pattern(Scene(aperture, states, Direction(0, 0), ()))
    theta, phi, gain = pattern.hemisphere(step_deg)
    grid = {"theta_deg": theta.tolist(), "phi_deg": phi.tolist(), "gain_db": gain.round(2).tolist()}
    about = {"metrics": metrics_json(pattern.metrics()), "warnings": pattern.warnings}
    return to_json(grid | about | {"version": version})


def _summary(beam: AnyBeam) -> BeamSummary:
    request = beam.request if isinstance(beam, SolvedBeam) else None
    return BeamSummary(request, beam.predictions(), beam.gap_db)
