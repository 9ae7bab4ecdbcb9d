"""Codebooks in the forms that other programs read."""

from collections.abc import Iterator, Sequence

import numpy as np

from irsctl.errors import InputError
from irsctl.formats.state_lists import element_headings, to_hex
from irsctl.model.geometry import Direction
from irsctl.model.surface import Surface
from irsctl.model.wiring import Wiring
from irsctl.support.files import PathLike, atomic_write

Directions = Sequence[Direction | None]


def check_suffix(path: PathLike, suffix: str) -> None:
    if suffix not in (".json", ".npy", *_TEXT_FORMS):
        raise InputError(f"{path}: end the name in .json, .hex, .txt, .csv, .npy or .h.")


def export(
    path: PathLike, suffix: str, surface: Surface, states: np.ndarray, directions: Directions
) -> None:
    check_suffix(path, suffix)
    with atomic_write(path) as file:
        if suffix == ".npy":
            np.save(file, states.reshape(-1, *surface.shape))
        else:
            lines = _TEXT_FORMS[suffix](surface, states, directions)
            file.writelines(f"{line}\n".encode() for line in lines)


def _hex(surface: Surface, states: np.ndarray, directions: Directions) -> Iterator[str]:
    return (to_hex(pattern, surface) for pattern in states)


def _csv(surface: Surface, states: np.ndarray, directions: Directions) -> Iterator[str]:
    aimed = all(directions)
    yield ",".join(["theta_deg", "phi_deg"] * aimed + element_headings(surface))
    for pattern, to in zip(states, directions, strict=True):
        yield ",".join(map(str, [*(to if aimed and to else ()), *pattern.tolist()]))


def _c_header(surface: Surface, states: np.ndarray, directions: Directions) -> Iterator[str]:
    yield "/* irsctl codebook: each tile's packed outputs, with its mounting and wiring applied. */"
    yield "#ifndef IRS_CODEBOOK_H\n#define IRS_CODEBOOK_H\n\n#include <stdint.h>\n"
    yield "#ifndef IRS_CODEBOOK_ATTRIBUTE /* such as PROGMEM */"
    yield "#define IRS_CODEBOOK_ATTRIBUTE\n#endif\n"
    yield f"#define IRS_CODEBOOK_ENTRIES {len(states)}"
    for number, tile in enumerate(surface.all_tiles):
        wiring = Wiring(surface, tile)
        name = f"irs_codebook_tile{number}" if len(surface.all_tiles) > 1 else "irs_codebook"
        shape = f"[IRS_CODEBOOK_ENTRIES][{len(wiring.encode(states[0]))}]"
        yield f"\nstatic const uint8_t {name}{shape} IRS_CODEBOOK_ATTRIBUTE = {{"
        for pattern, to in zip(states, directions, strict=True):
            data = ", ".join(f"0x{byte:02X}" for byte in wiring.encode(pattern))
            yield f"    {{{data}}}," + (f" /* to {to} */" if to else "")
        yield "};"
    yield "\n#endif"


_TEXT_FORMS = {".hex": _hex, ".txt": _hex, ".csv": _csv, ".h": _c_header}
