"""An Atheris target for the Python decoder and the simulated tile.

docs/internals/devices.md runs it.
"""

import sys

import atheris

with atheris.instrument_imports(include=["firmware_protocol", "irsctl.sim.native_tile"]):
    from firmware_protocol import Decoder, Frame, Identity, encode
    from irsctl.sim.native_tile import NativeTile


def one_input(data):
    source, tile = atheris.FuzzedDataProvider(data), NativeTile(Identity(4, 6, 2, 16, 2, True, "F"))
    stream, whole = b"", []
    while source.remaining_bytes():
        payload = source.ConsumeBytes(source.ConsumeIntInRange(0, 300))
        if source.ConsumeBool():
            stream += payload
        else:
            whole.append(Frame(*(source.ConsumeIntInRange(0, n) for n in (9, 2, 5)), payload))
            stream += encode(whole[-1])
    decoder, cut = Decoder(), len(stream) // 3
    found = decoder.feed(stream[:cut]) + decoder.feed(stream[cut:])
    assert found == Decoder().feed(stream)
    rest = iter(found)
    assert all(frame in rest for frame in whole), "noise hid a whole frame"
    requests = [frame for frame in found if frame.command < 128 and len(frame.payload) <= 16]
    assert len(Decoder().feed(tile.receive(stream))) == len(requests) >= tile.latches


if __name__ == "__main__":
    atheris.Setup(sys.argv, one_input)
    atheris.Fuzz()
