"""What stays the same for good, and what the command loads."""

import inspect
import subprocess
import sys
from dataclasses import fields, is_dataclass

import pytest
from helpers import SAMPLES, daemon, posix_only, surface
from typer.main import get_command

import firmware_protocol
import irsctl
from irsctl.cli import app
from irsctl.daemon.commands import COMMANDS
from irsctl.model.channels import CHANNEL_KEYS
from irsctl.model.custom import Custom, ProtocolStep
from irsctl.model.surface import Surface, Tile


def test_steering_loads_no_extra():
    code = "import sys, irsctl.cli; irsctl.cli.run(['steer', '--to', '9']); "
    code += "irsctl.open('sim://').steer(to=9); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "Confirmed by" in loaded
    assert not {"matplotlib", "scipy", "skrf", "pyvisa", "fastapi", "usb", "bleak"} & set(
        loaded.split()
    )


def commands(group=None, prefix="irsctl"):
    command = group or get_command(app)
    yield prefix, command
    for name, child in getattr(command, "commands", {}).items():
        yield from commands(child, f"{prefix} {name}")


@pytest.mark.parametrize("name", dict(commands()))
def test_every_help_has_an_example(cli, name):
    assert name in cli(*name.split()[1:], "--help").out.partition("Example:")[2]


def describe(name, thing):
    """A line for a callable with its arguments, or for each of an object's public attributes."""
    if inspect.isroutine(thing):
        parameters = inspect.signature(thing).parameters.values()
        bare = [parameter.replace(annotation=parameter.empty) for parameter in parameters]
        return [f"{name}{inspect.Signature(bare)}"]
    keys = [key for key in dir(thing) if key[0] != "_"]
    if hasattr(thing, "_fields"):
        keys = [key for key in keys if key in thing._fields or not hasattr(tuple, key)]
    keys = {*keys, *(field.name for field in (fields(thing) if is_dataclass(thing) else ()))}
    members = {key: getattr(thing, key) for key in sorted(keys)}
    return [
        describe(f"{name}.{key}", member)[0] if inspect.isroutine(member) else f"{name}.{key}"
        for key, member in members.items()
    ]


def public_names(folder):
    lines = []
    for package in (irsctl, firmware_protocol):
        for key in package.__all__:
            name, thing = f"{package.__name__}.{key}", getattr(package, key)
            lines += describe(name, thing) if inspect.isroutine(thing) else [name]
    with irsctl.open("sim://", surface()) as irs, irs.instrument("sim://") as bench:
        beam, lobes = irs.solve(30, null=(20, 90)), irs.lobes(source=45, step_deg=45)
        results = [irs, beam, beam.nulls[0], beam.pattern(), beam.pattern().metrics()]
        results += [beam.grating_lobes[0], lobes, lobes.best_tilt, irs.walk(), irs.sweep([0])[0]]
        results += [irs.tiles()[0], irsctl.opa([1]), irsctl.multibeam([[1]], [1, -1])]
        results += [irs.optimize(bench), irs.calibrate(bench, folder / "c.csv", to=30)]
        results += [irs.design_prephase([10]), irs.find(bench), next(irs.track(bench))]
        compared = beam.pattern().compare(*beam.pattern().cut())
        results += [compared, compared.lobes[0]]
    for result in results:
        lines += describe(type(result).__name__, result)
    for name, command in commands():
        lines += [
            f"{name} {flag}" for one in command.params for flag in one.opts + one.secondary_opts
        ]
    for name, (model, path, _) in COMMANDS.items():
        lines += [f"{name} at /v1/{path} {key}".strip() for key in ["", *model.model_fields]]
    lines += [f"steer at /v1/steer {key}" for key in CHANNEL_KEYS]
    lines += [f"surface file: {key}" for key in Surface.model_fields]
    for table, model in [("tiles", Tile), ("custom", Custom), ("custom.set", ProtocolStep)]:
        lines += [f"surface file: {table}.{key}" for key in model.model_fields]
    return lines


@pytest.mark.filterwarnings("ignore::irsctl.IrsWarning")
def test_the_public_names_are_those_promised(tmp_path, short_searches):
    """Released names may never go. To add one, add its line to the file."""
    promised = (SAMPLES.parent / "public_names.txt").read_text().splitlines()
    assert sorted(public_names(tmp_path)) == sorted(promised)


@posix_only
def test_the_tests_daemon_runs_the_code_on_its_pythonpath(tmp_path, write, monkeypatch):
    """tests/released relies on this to start a release's daemon."""
    write("site/irsctl/__init__.py", "")
    write("site/irsctl/__main__.py", "print('http://other-code')")
    monkeypatch.chdir(tmp_path)
    with daemon(tmp_path, PYTHONPATH=str(tmp_path / "site")) as one:
        assert one.url == "http://other-code"
