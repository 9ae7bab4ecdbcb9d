"""The bench of `real_bench.py` in a room, by the method of images. All of it is synthetic.

Each antenna is mirrored once in a table, the floor, the ceiling and three walls, with Fresnel's
coefficients for horizontal polarisation. Each image is a spherical wave with its own horn pattern,
so the echoes are not the few plane waves that the product fits.
"""

import numpy as np
from oracles import random_complex
from real_bench import MILLIMETRE_WAVE, OPEN_SOURCE_RIS, RealBench, ends_at

import irsctl

WOOD, METAL, CONCRETE, PLASTER = 2 - 0.1j, 1 - 1e7j, 5.2 - 0.6j, 2.7 - 0.1j  # permittivities
# Each plane's axis, its place in metres from the surface's centre, and its material.
WALLS = [(1, -1.0, CONCRETE), (1, 1.7, PLASTER), (0, -2.6, PLASTER), (0, 3.1, PLASTER)]
WALLS.append((2, 4.5, PLASTER))
TABLE_M = 0.25  # below the surface's centre
QUARTERS = [{"shape": [16, 16], "origin": [row, column]} for row in (0, 16) for column in (0, 16)]
WALL_OF_FOUR = OPEN_SOURCE_RIS | {"rows": 32, "columns": 32, "tiles": QUARTERS}
# For each case: the surface, the antennas' distance, the kind of reading, and the room.
CASES = {
    "No table": (OPEN_SOURCE_RIS, 1.5, "s21", {"table": None}),
    "Wood, 15 dBi": (OPEN_SOURCE_RIS, 1.5, "s21", {}),
    "The same from power alone": (OPEN_SOURCE_RIS, 1.5, "power_db", {}),
    "Wood, 10 dBi": (OPEN_SOURCE_RIS, 1.5, "s21", {"gain_dbi": 10}),
    "Wood, 3 dBi": (OPEN_SOURCE_RIS, 1.5, "s21", {"gain_dbi": 3}),
    "Wood, 15 dBi, 3 m": (OPEN_SOURCE_RIS, 3, "s21", {}),
    "Metal, 15 dBi": (OPEN_SOURCE_RIS, 1.5, "s21", {"table": METAL}),
    "20x20, 2 bits, 28 GHz": (MILLIMETRE_WAVE, 1.5, "s21", {}),
    "32x32 at 2.5 m": (WALL_OF_FOUR, 2.5, "s21", {}),
}


def level_ends(distance_m):
    """As `ends_at`, but both antennas are about as high as the surface, as on a table."""
    heights = {"source_point": 0.02, "to_point": 0.07}
    return {key: end * [1, 0, 1] + [0, heights[key], 0] for key, end in ends_at(distance_m).items()}


PLACES = [
    level_ends(1.5),
    {"source_point": np.array([0.35, 0.25, 1.2]), "to_point": np.array([-1.0, -0.05, 1.3])},
    {"source_point": np.array([-0.9, -0.08, 1.4]), "to_point": np.array([-0.1, 0.35, 1.7])},
]
SPOILERS = "a cable in front", "diffuse clutter", "a sheet of plastic"


def fresnel(permittivity, cosine, is_parallel):
    """`is_parallel`: whether the electric field lies in the plane of incidence."""
    root = np.sqrt(permittivity - 1 + cosine**2)
    near = permittivity * cosine if is_parallel else cosine
    return (near - root) / (near + root)


class Room(RealBench):
    """`bow_m` bends the board about its vertical axis. Whole columns err by `columns_deg` rms in
    phase, and by `columns_db` in magnitude. `move` sets the antennas up again."""

    def __init__(self, described, ends, seed, *, table=WOOD, gain_dbi=15, walls=WALLS, **flaws):
        self.planes = [*walls, *([(1, -TABLE_M, table)] if table else [])]
        self.exponent = max(0, 10 ** (gain_dbi / 10) / 2 - 1) / 2  # of a cos^q pattern's field
        self.bow_m = flaws.pop("bow_m", 0)
        columns_deg, columns_db = flaws.pop("columns_deg", 0), flaws.pop("columns_db", 0)
        magnitude_db = flaws.pop("magnitude_db", 0)
        super().__init__(described, ends, seed, **{"spread_deg": 18, "dead": 0.02} | flaws)
        rng, count = np.random.default_rng([seed, 1]), len(self.truth)
        columns = described["columns"]
        by_column = np.radians(columns_deg) * 1j * rng.normal(size=(columns, 1))
        by_column += columns_db / 8.686 * rng.normal(size=(columns, 1))
        self.truth *= np.exp(by_column)[np.arange(count) % columns]
        self.truth *= 10 ** (magnitude_db / 20 * rng.normal(size=(count, 1)))

    @property
    def heights_m(self):
        return self.bow_m * (self.places[:, 0] / self.places[:, 0].max()) ** 2

    def move(self, ends, error_m=0.03):
        self._light(np.prod([self._horn(np.array(end), error_m) for end in ends.values()], axis=0))

    def _light(self, path):
        """The direct path and the noise keep their levels against what the surface reflects."""
        scale, self.rms, self.path = np.linalg.norm(path) / self.rms, np.linalg.norm(path), path
        self.static *= scale * np.exp(2j * np.pi * self.rng.random())
        self.noise *= scale

    def runs(self, folder, places=PLACES, kinds=("s21",) * 3, spoilt_by=None, **options):
        """Calibrates from each place in turn. The last one may be spoilt. Returns the runs."""
        for number, (ends, kind) in enumerate(zip(places, kinds, strict=False)):
            self.move(ends)
            if spoilt_by and number == len(places) - 1:
                self.spoil(spoilt_by)
            self.calibrate(folder / f"{'abcdef'[number]}.csv", ends, kind, **options)
        return sorted(folder.glob("?.run.jsonl"))

    def find(self, ends, kind="power_db", **options):
        """Whether it is sure and wrong, its miss in degrees, and its loss.

        The antennas stand some centimetres from `ends`, and the source's place is given exactly.
        """
        ends = {key: end + self.rng.normal(0, 0.04, 3) for key, end in ends.items()}
        self.move(ends, error_m=0)
        with irsctl.open("sim://", self.described) as self.irs:
            source = ends["source_point"]
            self.found = found = self.irs.find(getattr(self, kind), source_point=source, **options)
        ray, miss_deg = ends["to_point"] / np.linalg.norm(ends["to_point"]), 180
        for theta, phi in np.radians([one for one in (found.to, found.twin) if one]).reshape(-1, 2):
            named = np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)
            miss_deg = min(miss_deg, np.degrees(np.arccos(min(1, ray @ named))))
        best = irsctl.kopa(self.path, self.truth, self.static).value
        loss_db = 20 * np.log10(abs(best / (self.static + self._reflected(found.states.ravel()))))
        return found.sure, miss_deg > 4 * (found.error_deg or 0), miss_deg, loss_db

    def falsely_dead(self, result):
        found = {row * self.described["columns"] + column for row, column in result.suspected_dead}
        return len(found - set(self.dead))

    def spoil(self, how):
        """With something that is no sum of a few waves."""
        x, y = (self.places[:, :2] / self.places[:, :2].max(axis=0)).T
        if how == "a cable in front":  # its shadow runs across the surface
            across = y - self.rng.uniform(-1, 1) * x - self.rng.uniform(-0.4, 0.4)
            self.path *= 1 + 0.9 * np.exp(2.3j) * np.exp(-((across / 0.25) ** 2))
        elif how == "diffuse clutter":
            self.path += 0.4 * np.abs(self.path).mean() * random_complex(self.rng, len(x)) / 2**0.5
        elif how == "a sheet of plastic":  # over one corner; it only delays the wave
            self.path *= np.exp(-1.1j * (x + y > self.rng.uniform(-0.3, 0.5)))
        else:
            raise ValueError(how)

    def _horn(self, stated, error_m):
        place = stated + self.rng.normal(0, error_m, 3)
        axis = np.r_[self.rng.normal(0, 0.03 * np.linalg.norm(place), 2), 0] - place
        axis /= np.linalg.norm(axis)
        field = self._wave(place, axis)[0]
        for normal, at_m, material in self.planes:
            flip = 1 - 2 * np.eye(3)[normal]
            wave, rays = self._wave(place * flip + 2 * at_m * np.eye(3)[normal], axis * flip)
            field += wave * fresnel(material, np.abs(rays[:, normal]), is_parallel=normal != 1)
        return field

    def _wave(self, place, axis):
        """The horn's back lobes are 25 dB below its peak."""
        rays = self.places + np.outer(self.heights_m, [0, 0, 1]) - place
        distances = np.linalg.norm(rays, axis=1)
        rays /= distances[:, None]
        beam = np.maximum(np.maximum(rays @ axis, 1e-3) ** self.exponent, 10 ** (-25 / 20))
        return beam * np.sqrt(-rays[:, 2]) * np.exp(
            -1j * self.wavenumber * distances
        ) / distances, rays

    def _towards(self, theta, phi):
        lifted = np.exp(1j * self.wavenumber * np.outer(1 + np.cos(theta), self.heights_m))
        return super()._towards(theta, phi) * lifted


class CoupledRoom(Room):
    """Every pair of elements couples by a spherical wave, of this `strength` for the nearest."""

    def __init__(self, described, ends, seed, strength=0.12, **room):
        super().__init__(described, ends, seed, **room)
        apart = np.linalg.norm(self.places[:, None] - self.places, axis=2)
        np.fill_diagonal(apart, np.inf)
        self.mutual = strength * (apart.min() / apart) ** 2
        self.mutual = self.mutual * np.exp(-1j * self.wavenumber * np.nan_to_num(apart, posinf=0))
        middle = (len(apart) + described["columns"]) // 2  # there, equal states give the truth back
        self.mutual -= np.eye(len(apart)) * self.mutual[middle].sum()
        self.move(ends)

    def move(self, ends, error_m=0.03):
        self.legs = [self._horn(np.array(end), error_m) for end in ends.values()]
        self._light(np.prod(self.legs, axis=0))

    def _sent(self, states, incident):
        reflections = self.truth[np.arange(len(incident)), np.ravel(states)]
        return np.linalg.solve(np.diag(1 / reflections) - self.mutual, incident)

    def _reflected(self, states):
        return self.legs[1] @ self._sent(states, self.legs[0])

    def gain_db(self, calibration):
        """Over no calibration: the median of 24 directions, lit from straight ahead."""
        rng, levels = np.random.default_rng(7), []
        targets = np.c_[rng.uniform(10, 60, 24), rng.uniform(0, 360, 24)]
        for table in (calibration, None):
            with irsctl.open("sim://", self.described, table) as irs:
                sent = [self._sent(one, np.ones(one.size)) for one in irs.codebook(targets).states]
            levels.append(np.abs(np.sum(sent * self._towards(*np.radians(targets).T), axis=1)))
        return np.median(20 * np.log10(np.divide(*levels)))
