"""A chain of 16-channel DACs on a Raspberry Pi's SPI bus, with a 12-bit code for each element.

    irsctl steer --to 30 --surface spi-dac.toml --driver spi_dac.py:SpiDacs --device 0.0

The words are those that github.com/Uwita082/ris-dac-voltage-supply sends to its LTC2688s. Set
their voltage span first, as that project does. This has met a stand-in for spidev, and no board.
"""

import numpy as np
import spidev

CHANNELS = 16
WRITE_AND_UPDATE = 0b0100


class SpiDacs:
    def __init__(self, device: str = "0.0") -> None:
        self.spi = spidev.SpiDev()
        self.spi.open(*map(int, device.split(".")))
        self.spi.max_speed_hz = 1_000_000

    def set(self, codes: np.ndarray) -> None:
        chips = codes.reshape(-1, CHANNELS)[::-1]  # the farthest chip's word goes first
        for channel in range(CHANNELS):
            words = WRITE_AND_UPDATE << 28 | channel << 24 | chips[:, channel] << 12
            self.spi.xfer2(list(words.astype(">u4").tobytes()))

    def close(self) -> None:
        self.spi.close()
