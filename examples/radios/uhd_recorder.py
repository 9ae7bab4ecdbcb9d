"""A USRP as a recorder, through UHD's Python API. It has not been run on a radio.

meter = irs.instrument(UsrpRecorder(5.5e9 - 200e3), dwell_s=0.005, offset_hz=200e3)
"""

import threading

import numpy as np
import uhd


class UsrpRecorder:
    def __init__(self, tuning_hz: float, rate_hz: float = 1e6, gain_db: float = 30) -> None:
        self.usrp = uhd.usrp.MultiUSRP()
        self.usrp.set_rx_rate(rate_hz)
        self.usrp.set_rx_freq(uhd.types.TuneRequest(tuning_hz))
        self.usrp.set_rx_gain(gain_db)
        self.rate_hz = self.usrp.get_rx_rate()  # the radio may have rounded it
        self.stream = self.usrp.get_rx_stream(uhd.usrp.StreamArgs("fc32", "sc16"))

    def start(self) -> None:
        command = uhd.types.StreamCMD(uhd.types.StreamMode.start_cont)
        command.stream_now = True
        self.stream.issue_stream_cmd(command)
        self.blocks, self.stopped = [], False
        self.reader = threading.Thread(target=self.read, daemon=True)
        self.reader.start()

    def read(self) -> None:
        """Until the stream has run dry. irsctl finds any overflow by itself."""
        metadata = uhd.types.RXMetadata()
        while True:
            block = np.empty((1, 8192), np.complex64)
            count = self.stream.recv(block, metadata, 0.05)
            self.blocks.append(block[0, :count])
            if self.stopped and not count:
                return

    def stop(self) -> np.ndarray:
        self.stream.issue_stream_cmd(uhd.types.StreamCMD(uhd.types.StreamMode.stop_cont))
        self.stopped = True
        self.reader.join(5)
        return np.concatenate(self.blocks)
