"""irsctl steer."""

from irsctl.cli import output
from irsctl.cli.options import Device, Json, Model, Source, Targets, given, with_groups


@with_groups
def steer(
    targets: Targets, source: Source, model: Model, device: Device, as_json: Json = False
) -> None:
    """Latch the best states for a beam, and wait for the tiles to confirm them.

    \b
    Example:
      irsctl steer --to 30,0 --source -20,0 --surface open-source-ris --device /dev/ttyUSB0
    """
    with device.controller(model.aperture) as irs:
        beam = irs.steer(**given(targets, source))
    if as_json:
        output.print_json(beam._to_json() | output.device_json(irs._tiles))
        return
    request = beam._request
    output.print_grid(beam.states, model.aperture.surface.states)
    output.print_model(model.aperture)
    output.print_field("Beam", f"to {request.targets[0]}, source at {request.transmitter}")
    margin_db = max(0.0, beam.gain_db - beam.threshold_gain_db)
    output.print_field("Gain", f"{beam.gain_db:.2f} dB, {margin_db:.2f} dB over thresholding")
    output.print_confirmation(irs)
