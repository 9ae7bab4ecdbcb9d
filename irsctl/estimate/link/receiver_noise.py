"""What kind of noise a receiver's amplitudes have, from readings that were repeated at two levels.

    variance = floor + (share * amplitude)^2

An analyser's thermal noise is a floor. A network's reports err by about a decibel at any level,
which is a share: strong readings are then the noisy ones.
"""

from typing import NamedTuple

import numpy as np

from irsctl.support.arrays import Floats

_CLEARLY_MORE = 4  # a ratio of variances. With 7 readings of each, chance gives it once in 17.


class ReceiverNoise(NamedTuple):
    floor: float = 0.0  # a variance
    share: float = 0.0

    @classmethod
    def of(cls, weak: Floats, strong: Floats) -> "ReceiverNoise":
        """From the amplitudes of two states, each read several times."""
        low, high = weak.var(ddof=1), strong.var(ddof=1)
        if high < _CLEARLY_MORE * low or strong.mean() <= weak.mean():
            return cls((low + high) / 2)
        squared_share = (high - low) / (strong.mean() ** 2 - weak.mean() ** 2)
        return cls(max(0.0, low - squared_share * weak.mean() ** 2), squared_share**0.5)

    def variances(self, amplitudes: Floats) -> Floats:
        return np.asarray(self.floor + (self.share * amplitudes) ** 2)
