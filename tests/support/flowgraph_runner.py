"""Runs the shipped flowgraph in the real GNU Radio, with a synthetic source in place of the USRP.

    /usr/bin/python3 flowgraph_runner.py FOLDER ADDRESS

FOLDER has the flowgraph as grcc compiled it. Each line on standard input is a time of
`time.perf_counter` and the tone's amplitude from then on. The source has a strong DC spike, and
tags its stream as UHD does.
"""

import sys
import time
from unittest import mock

import numpy as np
import pmt
from gnuradio import gr, uhd

RATE_HZ, TONE_HZ, DELAY_S = 1e6, 203e3, 0.03
changes = [(0.0, 0.01)]


class Source(gr.sync_block):
    def __init__(self, *_):
        super().__init__("synthetic radio", None, [np.complex64])
        self.started, self.rng = None, np.random.default_rng(0)

    def accept(self, *_):
        """Any setting of a USRP."""

    set_samp_rate = set_center_freq = set_antenna = set_gain = accept

    def work(self, _, outputs):
        self.started = self.started or time.perf_counter()
        first, count = self.nitems_written(0), min(len(outputs[0]), 4096)
        seconds = (first + np.arange(count)) / RATE_HZ
        time.sleep(max(0, self.started + seconds[-1] + DELAY_S - time.perf_counter()))
        times, amplitudes = np.transpose(changes[-200:])
        levels = amplitudes[np.maximum(np.searchsorted(times, self.started + seconds) - 1, 0)]
        noise = 0.002 * self.rng.normal(size=2 * count).view(complex)
        outputs[0][:count] = levels * np.exp(2j * np.pi * TONE_HZ * seconds) + 0.3 + noise
        if first // 4096 % 3 == 0:
            stamp = pmt.make_tuple(pmt.from_uint64(first), pmt.from_double(0.5))
            self.add_item_tag(0, first, pmt.intern("rx_time"), stamp)
        return count


sys.path.insert(0, sys.argv[1])
with mock.patch.object(uhd, "usrp_source", Source):
    from radio_to_irsctl import radio_to_irsctl

    flowgraph = radio_to_irsctl(address=sys.argv[2])
flowgraph.start()
print(flowgraph.sink.last_endpoint(), flush=True)
for line in sys.stdin:
    changes.append(tuple(map(float, line.split())))
flowgraph.stop()
