"""The illumination at each frequency of a run, from that at its clearest one.

The antennas' places serve for all frequencies, but each echo's delay turns its phase. So an echo
that hid in the taper at one frequency can stand out at another. Going outwards from the clearest
frequency, the echoes' amplitudes are fitted anew at each. At a few of them all terms are fitted
again if there is any sign of a room, and the search is repeated if that leaves too much.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from irsctl.estimate.calibration.alignment import (
    Alignment,
    first_alignment,
    refitted,
    significant_alignment,
)
from irsctl.estimate.calibration.channel_fit import ChannelFit
from irsctl.estimate.calibration.echoes import leftover_score, with_echoes
from irsctl.estimate.calibration.illumination import NO_ECHOES, GeometryAt, NominalGeometry
from irsctl.estimate.calibration.inspection import shared_differences
from irsctl.support.arrays import Complexes

_MOST_TESTS = 10  # frequencies, spread over the band; this bounds the time
_SUSPECT = 0.6  # a judgement: of the chi-square that an echo needs


def alignments(
    fit: ChannelFit, channel: Complexes, geometry_at: GeometryAt, clearest: Alignment
) -> Iterator[tuple[int, Alignment]]:
    """For each column, in any order. `channel` is the fit's, under the chosen hypothesis."""
    first, count = fit.clearest, len(fit.variance)
    yield first, clearest
    if count == 1:
        return
    usual_score = leftover_score(geometry_at(first), clearest, fit.factor_noise(first))
    is_tested = np.isin(range(count), np.linspace(0, count - 1, _MOST_TESTS).round())
    for outwards in (range(first - 1, -1, -1), range(first + 1, count)):
        near = clearest
        for column in outwards:
            if fit.is_usable[column] and (is_tested[column] or len(near.echoes)):
                geometry, own = geometry_at(column), channel[..., column]
                near = _at_another_frequency(
                    geometry, own @ shared_differences(own)[0].conj(), near
                )
                if is_tested[column]:
                    near = _renewed(geometry, near, fit.factor_noise(column), usual_score)
            yield column, near


def _at_another_frequency(
    geometry: NominalGeometry, factors: Complexes, near: Alignment
) -> Alignment:
    """From the alignment at a `near` one: the echoes have the same directions, but other phases."""
    found = near.parameters
    plain = geometry.illumination(found | NO_ECHOES)
    waves = geometry.echo_term(found).evaluate(found)[1]["echo_amplitudes"]
    columns = np.c_[plain, plain[:, None] * waves] * near.responds[:, None]
    # A slight ridge keeps two echoes that the surface cannot resolve from cancelling each other.
    gram = columns.conj().T @ columns
    gram += np.diag(1e-4 * np.diag(gram))
    level, *amplitudes = np.linalg.solve(gram, columns.conj().T @ factors) + 1e-60
    found = found | {
        "illumination_level": np.array([level]),
        "echo_amplitudes": np.array(amplitudes, complex) / level,
    }
    predicted = level * geometry.illumination(found)
    return Alignment(replace(near.fit, parameters=found), factors, predicted, near.responds)


def _renewed(
    geometry: NominalGeometry, near: Alignment, noise: float, usual_score: float
) -> Alignment:
    """`usual_score` is what is left at any frequency, such as by errors of whole columns."""
    if len(near.echoes) or leftover_score(geometry, near, noise) > _SUSPECT * (1 + usual_score):
        without = () if near.parameters["tile_steps"].any() else ("tile_steps",)
        near = refitted(geometry, near.likelihood(noise), near.parameters, near.responds, without)
        if leftover_score(geometry, near, noise) > _SUSPECT + usual_score:
            start = geometry.offsets_for(near.joint_offset)
            plain = first_alignment(geometry, near.factors, start, near.responds)
            return significant_alignment(geometry, with_echoes(geometry, plain, noise), noise)
    return near
