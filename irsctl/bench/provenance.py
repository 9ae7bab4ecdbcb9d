"""Opening a procedure's log, with the record of what is measured: enough to repeat and cite it.

Nothing that could hold a password is recorded: see `redaction.py` for addresses and queries. The
text of a user's program, the texts of a described protocol and the device of a Python tile are
left out altogether.
"""

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

from irsctl.beams.sources import source_keys
from irsctl.bench.redaction import WITHHELD, public_address, public_query
from irsctl.devices.driver import TileInfo
from irsctl.devices.tiles import Tiles
from irsctl.formats.native.row_log import RowLog
from irsctl.instruments.instrument import Instrument, opened_with
from irsctl.model.aperture import Aperture
from irsctl.model.geometry import End
from irsctl.model.request import Illumination
from irsctl.model.validation import as_plain
from irsctl.support.files import PathLike


@dataclass(frozen=True)
class Log:
    """A log that may be asked for, and what only its procedure knows of the provenance."""

    path: PathLike | None
    procedure: str
    aperture: Aperture
    measure: object  # as the user gave it
    settings: Mapping[str, Any]  # with any `seed`
    geometry: Mapping[str, Any] = field(default_factory=dict)

    def open(self, tiles: Tiles) -> AbstractContextManager[RowLog | None]:
        """Create the log and its provenance. The tiles must have answered."""
        if self.path is None:
            return nullcontext()
        from importlib.metadata import version

        aperture, settings = self.aperture, dict(self.settings)
        record = {
            "date": datetime.now(UTC).isoformat(timespec="seconds"),
            "version": version("irsctl"),
            "procedure": self.procedure,
            "seed": settings.pop("seed", None),
            "settings": settings,
            "frequency_hz": aperture.frequency_hz,
            "geometry": self.geometry,
            "surface_name": aperture.name,
            "surface": _surface(aperture),
            "calibration": _calibration(aperture),
            "instrument": _instrument(self.measure),
            "simulated": tiles.simulated,
            "confirmation": tiles.wall.confirmation,
            "tiles": _tiles(tiles),
        }
        return RowLog(self.path, record)


def settings_of(options: object) -> dict[str, Any]:
    """A procedure's checked options, without the source, which belongs to the geometry."""
    return {k: v for k, v in as_plain(options).items() if k not in Illumination.model_fields}


def geometry_of(source: End | None) -> dict[str, Any]:
    """For a source that was stated, or None."""
    return source_keys(source or Illumination().transmitter) | {"source_assumed": not source}


def _surface(aperture: Aperture) -> dict[str, Any]:
    """The keys of a surface file. The devices and the calibration have records of their own."""
    keys: dict[str, Any] = as_plain(aperture.surface)
    del keys["calibration"]
    for tile in keys["tiles"]:
        del tile["device"]
    return keys | ({"custom": WITHHELD} if aperture.surface.custom else {})


def _calibration(aperture: Aperture) -> dict[str, Any]:
    table = aperture.table
    record = {
        "name": table.name,
        "sha256": table.sha256,
        "synthetic": "synthetic" in table.notes,
        "trusted": table.trusted,
        "coupled": bool(table.coupling),
    }
    if table.per_element:
        return record
    return record | {"cell": [[x.real, x.imag] for x in aperture.average_cell().tolist()]}


def _instrument(measure: object) -> dict[str, Any] | None:
    if not isinstance(measure, Instrument):
        return None if measure is None else {"identity": "the user's own function or program"}
    keys, identity = opened_with(measure), str(getattr(measure, "name", type(measure).__name__))
    if "address" in keys:
        keys["address"] = public_address(keys["address"])
    if query := keys.get("query", "").strip():
        identity, keys["query"] = identity.removesuffix(query).strip(), public_query(query)
        del keys["parameter"]  # it applies only to a network analyser
    return {"identity": identity, **keys, "frequencies_hz": measure.frequencies_hz}


def _tiles(tiles: Tiles) -> list[dict[str, Any]]:
    return [vars(tile) | {"address": _address(tile)} for tile in tiles.wall.known]


def _address(tile: TileInfo) -> str:
    """A Python tile's address is its class's name, and then its device in brackets."""
    if tile.protocol == "python":
        return tile.address.partition("(")[0]
    return public_address(tile.address)
