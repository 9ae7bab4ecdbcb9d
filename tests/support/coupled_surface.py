"""A synthetic coupled surface, whose field comes from a matrix that is written out here."""

import itertools
from functools import cached_property

import numpy as np
from helpers import surface
from oracles import LIGHT, positions, random_complex, unit

import irsctl
from irsctl.formats.native.calibration_file import write_calibration
from irsctl.model.coupling import Coupling, nearest_offsets
from irsctl.model.geometry import Lattice
from irsctl.model.reflections import ReflectionTable

SOURCE = (-20, 10)


class Coupled:
    """A calibration file with random coupling, and its field by a plain inverse."""

    def __init__(self, path, rows, columns, states=2, board=0.3j, **keys):
        self.described, rng = (
            surface(rows, columns, states=states, **keys),
            np.random.default_rng(1),
        )
        lattice = keys.get("lattice", "rectangular")
        triangular, size = lattice == "triangular", rows * columns
        self.places = positions(rows, columns, [0.05, 0.05], triangular)
        offsets = nearest_offsets(Lattice(rows, columns, (0.05, 0.05), triangular), 7)
        terms = 0.07 * random_complex(rng, len(offsets)) / (offsets**2).sum(axis=1)
        self.cell = np.exp(2j * np.pi * np.arange(states) / states) * np.linspace(0.9, 0.7, states)
        self.board, self.offsets, self.terms = board, offsets, terms
        coupling = Coupling(
            (0.05, 0.05), lattice, offsets, np.tile(terms, (2, 1)), np.full(2, board)
        )
        values = np.tile(self.cell, (2, rows, columns, 1))
        write_calibration(path, ReflectionTable("", values, np.array([2.7e9, 3.3e9]), {}, coupling))
        self.irs = irsctl.open("sim://", self.described, path)
        absent = [row * columns + column for row, column in keys.get("absent", ())]
        self.present = np.delete(np.arange(size), absent)
        self.reflections = self.irs.reflections.reshape(size, -1)

    @cached_property
    def matrix(self):
        size = len(self.places)
        matrix = np.zeros((size, size), complex)
        apart = np.abs(self.places[:, None, :2] - self.places[:, :2]) / 0.05
        for offset, term in zip(self.offsets, self.terms, strict=True):
            matrix[np.isclose(apart, offset).all(axis=2)] = term
            matrix -= term * len({*itertools.product(*({x, -x} for x in offset))}) * np.eye(size)
        return matrix

    def field(self, states, target, source=SOURCE, hertz=3e9):
        wavenumber = 2 * np.pi * hertz / LIGHT

        def wave(end):
            if len(end) == 2:
                return np.exp(1j * wavenumber * self.places @ unit(*end))
            ranges = np.linalg.norm(self.places - end, axis=1)
            return np.exp(-1j * wavenumber * ranges) * np.linalg.norm(end) / ranges

        return self.between(states, wave(source), wave(target)) / len(self.present)

    def between(self, states, incident, outgoing):
        """For any two legs. Absent elements are struck out of the matrix."""
        kept = self.present
        passed = self.reflections[kept, np.ravel(states)[kept]] - self.board
        lit, system = np.ravel(incident)[kept], self.matrix[kept][:, kept]
        sent = np.linalg.solve(np.eye(len(lit)) - passed[:, None] * system, passed * lit)
        return outgoing[..., kept] @ (sent + self.board * lit)
