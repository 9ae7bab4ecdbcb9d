"""Codebooks in the forms that other programs read."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from irsctl.errors import InputError
from irsctl.formats.lab.state_lists import element_headings
from irsctl.model.book import Book
from irsctl.model.states import to_hex
from irsctl.model.surface import Surface
from irsctl.support.files import PathLike, atomic_write


def check_suffix(path: PathLike) -> str:
    if (suffix := Path(path).suffix.lower()) not in (".json", ".npy", *_TEXT_FORMS):
        raise InputError(f"{path}: end the name in .json, .hex, .txt, .tiles, .csv, .npy or .h.")
    return suffix


def export(path: PathLike, book: Book) -> None:
    suffix, surface = check_suffix(path), book.aperture.surface
    with atomic_write(path) as file:
        if suffix == ".npy":
            np.save(file, book.states.reshape(-1, *surface.shape))
        else:
            file.writelines(f"{line}\n".encode() for line in _TEXT_FORMS[suffix](surface, book))


def _hex(surface: Surface, book: Book) -> Iterator[str]:
    return (to_hex(states, surface) for states in book.states)


def _words(surface: Surface, book: Book) -> Iterator[str]:
    if len(wirings := book.aperture.wirings) == 1:  # read back, its word would pass for the states
        raise InputError("a .tiles file is for a wall of several tiles. Use .hex, or .h.")
    for states in book.states:
        yield " ".join("0x" + wiring.encode(states).hex().upper() for wiring in wirings)


def _csv(surface: Surface, book: Book) -> Iterator[str]:
    aimed = all(entry.to for entry in book.entries)
    yield ",".join((["theta_deg", "phi_deg"] if aimed else []) + element_headings(surface))
    for states, (to, *_) in zip(book.states, book.entries, strict=True):
        yield ",".join(map(str, [*(to if aimed and to else ()), *states.tolist()]))


def _c_header(surface: Surface, book: Book) -> Iterator[str]:
    yield "/* irsctl codebook: each tile's packed outputs, with its mounting and wiring applied. */"
    yield "#ifndef IRS_CODEBOOK_H\n#define IRS_CODEBOOK_H\n\n#include <stdint.h>\n"
    yield "#ifndef IRS_CODEBOOK_ATTRIBUTE /* such as PROGMEM */"
    yield "#define IRS_CODEBOOK_ATTRIBUTE\n#endif\n"
    yield f"#define IRS_CODEBOOK_ENTRIES {len(book.states)}"
    for number, wiring in enumerate(book.aperture.wirings):
        name = f"irs_codebook_tile{number}" if len(surface.all_tiles) > 1 else "irs_codebook"
        shape = f"[IRS_CODEBOOK_ENTRIES][{wiring.packed_bytes}]"
        yield f"\nstatic const uint8_t {name}{shape} IRS_CODEBOOK_ATTRIBUTE = {{"
        for states, (to, *_) in zip(book.states, book.entries, strict=True):
            data = ", ".join(f"0x{byte:02X}" for byte in wiring.encode(states))
            yield f"    {{{data}}}," + (f" /* to {to} */" if to else "")
        yield "};"
    yield "\n#endif"


_TEXT_FORMS = {".hex": _hex, ".txt": _hex, ".tiles": _words, ".csv": _csv, ".h": _c_header}
