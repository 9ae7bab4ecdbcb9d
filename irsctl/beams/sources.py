"""The source that the user stated, beside the one that a codebook or a calibration recorded."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from irsctl.errors import warn
from irsctl.model.aperture import Aperture
from irsctl.model.book import Book
from irsctl.model.geometry import End, Point, wave_of
from irsctl.model.request import Illumination
from irsctl.model.validation import validated

_SAME_WAVE = 1e-3  # in u, v and 1/m: about 0.06 degrees, which the rounding of a typed angle leaves


def stated_source(options: Illumination) -> End | None:
    """None if the transmitter's place is only the default."""
    is_stated = any(getattr(options, key) for key in Illumination.model_fields)
    return options.transmitter if is_stated else None


def source_in(keys: Mapping[str, Any]) -> End | None:
    """The same from a user's keywords, of which only the source's are read."""
    given = {key: keys[key] for key in Illumination.model_fields if key in keys}
    return stated_source(validated(Illumination, given))


def source_keys(source: End) -> dict[str, Any]:
    """The keyword that places the transmitter there."""
    return {"source_point" if isinstance(source, Point) else "source": source}


def source_of(book: Book) -> End | None:
    """The one source that was stated for all of the book's aimed entries, if there is one."""
    sources = sources_of(book)
    return sources[0] if len(sources) == 1 else None


def sources_of(book: Book) -> list[End | None]:
    """The different sources that its aimed entries were solved for. None is the assumed source."""
    return [*dict.fromkeys(map(stated_source, _aims(book)))]


def warn_of_assumed_source(aperture: Aperture, source: End | None) -> None:
    """Warn if no `source` is stated, although the elements were calibrated with one elsewhere."""
    if source or not (table := aperture.table).per_element:
        return
    recorded = re.match(r"source at (\([^()]*\)(?: m)?)", table.notes.get("geometry", ""))
    if recorded and not re.fullmatch(r"\(0,? [^ ]*\)", recorded[1]):  # theta = 0, as is assumed
        place = re.sub(r"(?<=\d) ", ", ", recorded[1])  # a file's notes hold no commas
        warn(
            f"no source was given, so it is assumed to be far away and "
            f"{aperture.surface.default_source_direction}. But {table.name} was measured with "
            f"the source at {place}. If the source is still there, give that with "
            f"{'--source-point' if place.endswith('m') else '--source'}."
        )


def warn_of_other_source(book: Book, source: End | None) -> None:
    if not source:
        return
    for then in dict.fromkeys(aim.transmitter for aim in _aims(book)):
        if not np.allclose(wave_of(then), wave_of(source), rtol=0, atol=_SAME_WAVE):
            warn(
                f"{book.file or 'the codebook'} was solved for a source at {then}, but the source "
                f"is now at {source}, so its beams may not point where it says. Solve it again "
                "for this source."
            )
            return


def _aims(book: Book) -> list[Illumination]:
    """The entries without an aim of their own share the book's, so one stands for them all."""
    shared = next((i for i, entry in enumerate(book.entries) if entry.to and not entry.aim), None)
    aims = [entry.aim for entry in book.entries]
    return [aim for aim in (*aims, None if shared is None else book.aim_at(shared)) if aim]
