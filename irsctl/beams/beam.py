"""The public face of a solved beam."""

from irsctl.beams.own_channels import AnyBeam, ChannelBeam
from irsctl.beams.solved import NullDepth
from irsctl.model.keywords import Hertz
from irsctl.radiation.grating import GratingLobe
from irsctl.radiation.pattern import Pattern
from irsctl.support.arrays import Complexes, Ints
from irsctl.support.level_text import show_level
from irsctl.support.signatures import public


@public
class Beam:
    """The states for a request, and what the model predicts of them.

    After a request with its own `channels`, each figure that needs a geometry is None or empty.
    """

    def __init__(self, solved: AnyBeam) -> None:
        self._solved = solved
        self.states: Ints = solved.states.reshape(solved.aperture.surface.shape).copy()
        """(rows, columns), in reading order."""
        self.gap_db = solved.gap_db
        """No states raise the weighted sum of the beams by more. None where there is no proof:
        after a search, and with coupling."""
        self.loss_db = solved.loss_db
        """How far a search, or aligning, left that sum below the exact solution's."""
        self.measured_db = solved.measured_db
        """The reading in these states, if `steer` was given `measure`; otherwise None."""

    @property
    def channels(self) -> Complexes:
        """Each element's cascaded channel: (rows, columns), or (targets, rows, columns).

        Without coupling, G is the sum of each channel times its element's reflection.
        """
        channels = self._solved.channels
        grids: Complexes = (channels.z * channels.scale).reshape(-1, *self.states.shape)
        return grids if len(grids) > 1 else grids[0]

    @property
    def gain_db(self) -> float:
        """20 log10 |G| at the first target; 0 dB is a lossless surface, all of it in phase.

        With your own channels, it is 20 log10 |direct + G| in their unit.
        """
        return self._solved.gains_db[0]

    @property
    def gains_db(self) -> list[float]:
        """The same for each target: directions first, then points."""
        return self._solved.gains_db

    @property
    def threshold_gain_db(self) -> float:
        """The gain of rounding each element to its nearest state, for the first target alone."""
        return self._solved.threshold_gain_db

    @property
    def worst_gain_db(self) -> float:
        """The weakest beam's gain, or the least anywhere in a sector; at the worst of any band."""
        return self._solved.worst_gain_db

    @property
    def ripple_db(self) -> float | None:
        """From the least to the largest gain in a sector. None without one."""
        return self._solved.ripple_db

    @property
    def rcs_dbsm(self) -> float | None:
        """The radar cross-section at the first target. Near the surface, it is an apparent one."""
        return self._solved.rcs_dbsm

    @property
    def path_gain_db(self) -> float | None:
        """To the first target, between isotropic antennas. None unless both ends are points."""
        return self._solved.path_gain_db

    def received_dbm(self, tx_dbm: float, tx_gain_dbi: float = 0, rx_gain_dbi: float = 0) -> float:
        """At the first target, by way of the surface alone. Both ends must be points."""
        return self.pattern().received_dbm(tx_dbm, tx_gain_dbi, rx_gain_dbi)

    @property
    def sidelobe_db(self) -> float | None:
        """The highest other lobe against the strongest beam, at the worst of any band."""
        return self._solved.sidelobe_db

    @property
    def nulls(self) -> list[NullDepth]:
        """For each null: directions first, then points."""
        return list(self._solved.nulls)

    @property
    def grating_lobes(self) -> list[GratingLobe]:
        """Other lobes within 3 dB of the strongest beam, highest first."""
        return list(self._solved.grating_lobes)

    @property
    def warnings(self) -> list[str]:
        """A calibration's bad verdict, each goal missed and each grating lobe, with its cure."""
        return self._solved.warnings

    def pattern(self, element_cosine: float = 0, *, frequency_hz: Hertz | None = None) -> Pattern:
        """The pattern, with each element's field going as cos(theta) ** `element_cosine`.

        With `frequency_hz`, it is that of the same states at another frequency.
        """
        return Pattern(self._solved.scene(element_cosine).at(frequency_hz))

    def __repr__(self) -> str:
        if isinstance(self._solved, ChannelBeam):
            gains = ", ".join(show_level(gain_db, 2) for gain_db in self.gains_db)
            return f"<Beam for the given channels of {len(self.gains_db)} receiver(s): {gains}>"
        if sector := self._solved.request.sector:
            return f"<Beam over {sector}: at least {show_level(self.worst_gain_db or 0, 2)}>"
        targets = ", ".join(map(str, self._solved.request.targets))
        return f"<Beam to {targets}: {show_level(self.gain_db, 2)}>"


def solved_of(beam: Beam) -> AnyBeam:
    return beam._solved  # noqa: SLF001 - the way from the public face to what it holds
