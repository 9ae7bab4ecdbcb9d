"""An Atheris target for the templates of a [custom] protocol.

docs/internals/readers.md runs it.

A description may be refused only with an InputError. One that is accepted must write any states,
and scan and judge any bytes.
"""

import sys

import atheris

with atheris.instrument_imports(include=["irsctl.model"]):
    from irsctl.errors import InputError
    from irsctl.model.custom import Script
    from irsctl.model.reply_context import ReplyInContext, may_be_a_banner
    from irsctl.model.surface import Surface
    from irsctl.model.validation import validated

NAMES = ["digits", "codes", "bytes", "hex", "number", "crc32", "length", "count", "tile", "any"]
OPTIONS = ["hex", "upper", "little", "reversed", "sep=", "sep=' '", "sep=1", "width=", "bytes="]


def template(source):
    """Mostly well-formed placeholders, between any text."""
    text = ""
    for _ in range(source.ConsumeIntInRange(1, 6)):
        if source.ConsumeBool():
            text += source.ConsumeBytes(source.ConsumeIntInRange(0, 8)).decode("latin-1")
            continue
        words = [source.PickValueInList(NAMES)]
        for _ in range(source.ConsumeIntInRange(0, 2)):
            option = source.PickValueInList(OPTIONS)
            if option == "sep=":
                option += source.ConsumeUnicode(source.ConsumeIntInRange(0, 2))
            elif option.endswith("="):
                option += str(source.PickValueInList([0, 1, 2, 3, 8, 40, 5000, 9999]))
            words.append(option)
        text += "${" + " ".join(words) + "}"
    return text


def one_input(data):
    source = atheris.FuzzedDataProvider(data)
    keys = {"frequency_hz": 3e9, "pitch_m": 0.05, "protocol": "custom"}
    keys |= {"rows": source.ConsumeIntInRange(1, 9), "columns": source.ConsumeIntInRange(1, 9)}
    keys["states"] = source.PickValueInList([2, 3, 4, 16, 256])
    step = {"send": template(source) if source.ConsumeBool() else "${hex}\n"}
    step[source.PickValueInList(["expect", "expect_line"])] = template(source)
    custom = {"set": step, "fail": [template(source)] if source.ConsumeBool() else []}
    try:
        surface = validated(Surface, keys | {"custom": custom})
    except InputError:
        return
    script = Script(surface.custom, surface.tile_facts[0])
    packed = source.ConsumeBytes(script.tile.packed_bytes).ljust(script.tile.packed_bytes, b"\0")
    command = script.set[0].send.write(packed)
    _ = script.ambiguity
    for reply in [script.set[0].expect, *script.failures]:
        written = reply.write(packed)
        cut = source.ConsumeIntInRange(0, len(written))
        noise = [source.ConsumeBytes(source.ConsumeIntInRange(0, 20)) for _ in range(3)]
        damaged = written[:cut] + noise[1] + written[cut + len(noise[1]) :]
        heard = noise[0] + damaged + noise[2]
        may_be_a_banner(heard)
        for match in reply.scan(heard):
            assert match.packed is None or match.agrees_with(match.packed)
            match.agrees_with(packed)
            context = ReplyInContext.at(heard, match.start, match.end, [command])
            _ = context.objection(reply), context.is_start_up_message
            _ = context.may_be_start_up_message
            assert all(word in context.line for word in context.wording)


if __name__ == "__main__":
    atheris.Setup([*sys.argv, "-timeout=5"], one_input)
    atheris.Fuzz()
