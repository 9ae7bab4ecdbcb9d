"""An ADALM-Pluto as a recorder, through pyadi-iio. It has not been run on a radio.

meter = irs.instrument(PlutoRecorder(3.5e9 - 200e3), dwell_s=0.005, offset_hz=200e3)
"""

import threading

import adi
import numpy as np


class PlutoRecorder:
    def __init__(self, tuning_hz: float, rate_hz: float = 1e6, gain_db: int = 30) -> None:
        self.radio = adi.Pluto("ip:192.168.2.1")
        self.radio.sample_rate, self.radio.rx_lo = int(rate_hz), int(tuning_hz)
        self.radio.gain_control_mode_chan0 = "manual"
        self.radio.rx_hardwaregain_chan0 = gain_db
        self.radio.rx_buffer_size = 16_384
        self.rate_hz = self.radio.sample_rate  # the radio may have rounded it

    def start(self) -> None:
        self.radio.rx_destroy_buffer()  # it holds samples from before
        self.blocks, self.stopped = [self.radio.rx()], False
        self.reader = threading.Thread(target=self.read, daemon=True)
        self.reader.start()

    def read(self) -> None:
        while not self.stopped:
            self.blocks.append(self.radio.rx().astype(np.complex64))

    def stop(self) -> np.ndarray:
        self.stopped = True
        self.reader.join(5)
        return np.concatenate(self.blocks)
