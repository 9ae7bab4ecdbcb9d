"""Setting a beam's phase by a few readings, so that it adds to the direct path.

A beam can be formed at any overall phase for nearly the same gain. The receiver gets

    amplitude = gain * |direct + G|,

where G is the beam's predicted field. Four beams a quarter of a turn apart give the direct path,
and the beam that suits it is then measured. Only amplitudes are used, so any receiver will do.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from irsctl.beams.own_channels import AnyBeam, solve_request
from irsctl.beams.solved import SolvedBeam
from irsctl.bench.probing import AnyRig, LinkProber, probing
from irsctl.errors import DeviceError, InputError, warn
from irsctl.instruments.readings import PLAINLY_LINEAR, ReadingOptions
from irsctl.model.aperture import decibels
from irsctl.model.channels import AnyRequest, ChannelRequest
from irsctl.model.request import aim_of
from irsctl.solve.coupled import maximise_beams
from irsctl.support.arrays import Complexes, Floats, Ints

MOST_READINGS = 8
_PHASES, _COUPLED_PHASES = 72, 12  # of the beams to choose from; each coupled one takes a search
# The direct paths that are tried, against the plain beam's field: -34 to +34 dB, at 120 phases.
_DIRECT_PATHS = np.outer(
    np.geomspace(0.02, 50, 69), np.exp(2j * np.pi * np.arange(120) / 120)
).ravel()
_UNSTEADY_DB = 4  # between two readings of one beam. A judgement: noise of 1 dB seldom gives it.


def check_alignable(request: AnyRequest) -> None:
    if isinstance(request, ChannelRequest) and request.has_direct_path:
        raise InputError(
            "measure (--align): it finds the direct path from readings, but the request states "
            "one. Drop it, or give direct=0 (--direct 0)."
        )
    if request.needs_search or request.beam_count > 1:
        raise InputError(
            "measure (--align): it sets the phase of one plain beam, and would spoil a null, a "
            "sector, low sidelobes, a band or further beams. Drop either it or that goal."
        )


def align(
    rig: AnyRig, plain: AnyBeam, measure: Callable[[], Any], options: ReadingOptions
) -> AnyBeam:
    """Latch the beam that measures strongest. The first reading is that of the `plain` one."""
    beams, fields = _beams_at_every_phase(plain)
    link, tried = LinkProber(rig, measure, options), list[int]()
    link.aim = aim_of(plain.request) if isinstance(plain, SolvedBeam) else None

    def take(number: int) -> None:
        if link.wait_for(beams[number][plain.aperture.lines]):
            tried.append(number)

    def mean_amplitudes() -> dict[int, float]:
        amplitudes = 10 ** (link.levels_db()[:, 0] / 20)
        return {one: float(amplitudes[np.equal(tried, one)].mean()) for one in tried}

    with probing(link, "Align", MOST_READINGS, None, False):
        for quarter in range(4):
            take(int((fields / fields[0] * (-1j) ** quarter).real.argmax()) if quarter else 0)
        if len(tried) < 3:
            raise DeviceError("the tiles lost their states during most readings. Check them.")
        take(best := _best_beam(fields, tried, 10 ** (link.levels_db()[:, 0] / 20)))
        take(best)
        # Another beam may have measured higher by noise alone, so it gets more readings too.
        for _ in range(link.free):
            if (leader := max(means := mean_amplitudes(), key=means.__getitem__)) == best:
                break
            take(leader)
        best = max(means := mean_amplitudes(), key=means.__getitem__)
        link.show(beams[best][plain.aperture.lines])
    levels_db = link.levels_db()[:, 0]
    beam = solve_request(plain.aperture, plain.request, beams[best])
    beam.note_aligned(plain, measured_db=decibels(means[best]))
    if message := _doubt(levels_db, tried, link.is_complex or options.unit != "dB"):
        warn(message)
        beam.warnings.append(message)
    return beam


def _beams_at_every_phase(plain: AnyBeam) -> tuple[Ints, Complexes]:
    """Their states, (beams, elements), and their fields. The plain beam comes first."""
    aperture, z, source = plain.aperture, plain.channels.z, plain.channels.source
    count = _COUPLED_PHASES if aperture.neighbours else _PHASES
    terms = aperture.line_terms(z[0])
    turns = np.exp(-2j * np.pi * np.arange(count) / count)
    each = [(terms * turn).real.argmax(axis=1) for turn in turns]
    if aperture.neighbours:  # a search keeps roughly the phase of its start, but need not
        switching = aperture.switching(plain.states, z, source)
        each += [maximise_beams(switching, [start], np.ones(1)) for start in each]
    beams = np.vstack([plain.states, aperture.spread(np.array(each))])
    beams = beams[np.sort(np.unique(beams, axis=0, return_index=True)[1])]
    return beams, np.array([aperture.field(states, z, source)[0] for states in beams])


def _best_beam(fields: Complexes, tried: list[int], amplitudes: Floats) -> int:
    """For the direct path that fits the readings best, by a grid search."""
    directs = _DIRECT_PATHS * fields[0]
    predicted = np.abs(directs[:, None] + fields[tried])
    explained = (predicted @ amplitudes) ** 2 / np.sum(predicted**2, axis=1)
    # A direct path of r times the beam fits about as well as one of 1 / r, at the same phase.
    return int(np.abs(directs[explained.argmax()] + fields).argmax())


def _doubt(levels_db: Floats, tried: list[int], is_unit_known: bool) -> str | None:
    if not np.ptp(levels_db):
        return (
            "measure: its reading never changed, so the beam is not aligned. Unless there is no "
            "direct path, check that it takes a new sweep."
        )
    if not is_unit_known and 0 <= levels_db.min() <= levels_db.max() < PLAINLY_LINEAR:
        return (
            'measure: these look like watts or milliwatts. If so, give unit="W" or "mW" (--unit).'
        )
    spread_db = max(np.ptp(levels_db[np.equal(tried, one)]) for one in tried)
    if spread_db > _UNSTEADY_DB:
        return (
            f"measure: two readings of one beam differ by {spread_db:.0f} dB, so its phase is in "
            "doubt. Check the noise; if the receiver reports late or averages, give discard."
        )
    return None
