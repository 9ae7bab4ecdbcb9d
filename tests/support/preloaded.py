"""What the fork server of `forked.py` does once, so that its daemons and simulators need not."""

import gc
from importlib import import_module

from forked import build_parser_once

from irsctl.daemon.commands import COMMANDS

for name in [
    "irsctl.__main__",
    "irsctl.daemon.mqtt",
    "irsctl.daemon.server",
    "numpy.random",
    "pydantic.v1",  # FastAPI imports it with the first route
    "uvicorn.protocols.http.auto",
]:
    import_module(name)
for model, *_ in COMMANDS.values():
    model.model_rebuild()
build_parser_once()
gc.freeze()  # or a fork's first garbage collection would copy every page that it shares
