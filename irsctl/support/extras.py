"""Optional libraries, and what to say when one is missing."""

from importlib.util import find_spec

from irsctl.errors import InputError


def require(extra: str, purpose: str, *modules: str) -> None:
    if missing := [module for module in modules if not find_spec(module)]:
        raise InputError(
            f"{purpose} needs {' and '.join(missing)}, which irsctl's `{extra}` extra brings. "
            f'In the irsctl clone, run: pip install ".[{extra}]"'
        )
