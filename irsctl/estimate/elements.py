"""From a link's terms to each element's reflections."""

import numpy as np

from irsctl.estimate.inspection import suspected_dead, swing
from irsctl.model.aperture import Aperture
from irsctl.model.request import Paths
from irsctl.support.arrays import Complexes, Floats


def element_reflections(
    cell: Aperture, frequencies_hz: Floats, paths: Paths, terms: Complexes
) -> tuple[Complexes, Floats, Floats, float]:
    """Divide out the geometry and the link's gain, and add the part that switching cannot see.

    Returns the table's values, the factor from a term to a reflection at each frequency, each
    element's swing over the band, and how alike the elements came out, from 0 to 1.
    """
    values, scales, swings, agreements = [], [], [], []
    for column, frequency in enumerate(frequencies_hz):
        here = cell.at(frequency)
        common = here.reflections.mean(axis=1, keepdims=True)
        z = here.sum_by_line(here.terms(paths.transmitter, paths.targets).T)
        found = (terms[..., column] / z)[here.line_of]
        alive = ~suspected_dead(swing(found))
        expected = (here.reflections - common)[alive]
        size = swing(expected).mean() / swing(found[alive]).mean()
        found *= size * np.exp(-1j * np.angle(np.vdot(expected, found[alive])))
        values.append((found + common).reshape(*cell.surface.shape, -1))
        scales.append(size / np.median(np.abs(z)))
        swings.append(swing(found))
        plain = (found * here.prephases.conj()[:, None])[alive]
        agreements.append(swing(plain.mean(axis=0)) / swing(plain).mean())
    return np.array(values), np.array(scales), np.mean(swings, axis=0), float(np.median(agreements))


def unseen_error(cell: Aperture, values: Complexes) -> float:
    """If each state errs on its own, the differences' scatter tells that of the common part.

    A dead element's constant reflection is all unseen, and its scatter stands for that too.
    """
    found = (
        values[len(values) // 2].reshape(cell.reflections.shape) * cell.prephases.conj()[:, None]
    )
    return float(np.sqrt(found.var(axis=0).mean() / (cell.surface.states - 1)))
