"""--driver: the only way for the command line and the daemon to reach a lab's own code."""

import sys
from importlib import import_module
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from typing import Any

from irsctl.errors import InputError

GROUP = "irsctl.drivers"


def load_driver(name: str) -> Any:
    """Load the user's code, by an entry point's name, MODULE:NAME or FILE.py:NAME."""
    from importlib.metadata import entry_points

    installed = entry_points(group=GROUP)
    place, _, attribute = name.rpartition(":")
    if name not in installed.names and not (place and attribute.isidentifier()):
        raise InputError(
            f"driver: give FILE.py:NAME, MODULE:NAME or an installed driver, not {name!r}. "
            f"Installed: {', '.join(sorted(installed.names)) or 'none'}."
        )
    try:
        if name in installed.names:
            return installed[name].load()
        return getattr(_module(place), attribute)
    except (Exception, SystemExit) as error:
        raise InputError(
            f"driver: cannot load {name}: {type(error).__name__}: {error}. Check the name, and "
            "that it imports in this environment."
        ) from error


def _module(place: str) -> Any:
    """As for a script, its neighbours can be imported; but they hide no installed package."""
    is_file = place.endswith(".py")
    sys.path.append(str(Path(place).absolute().parent if is_file else Path.cwd()))
    if not is_file:
        return import_module(place)
    spec = spec_from_file_location(f"irsctl_driver_{Path(place).stem}", place)
    assert spec
    assert spec.loader
    sys.modules[spec.name] = module = module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
