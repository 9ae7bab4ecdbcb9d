"""Values over two angles, as CSV."""

import numpy as np

from irsctl.support.arrays import Floats
from irsctl.support.files import PathLike, atomic_write


def write_grid(
    path: PathLike,
    first: Floats,
    second: Floats,
    columns: dict[str, np.ndarray],
    angles: tuple[str, str] = ("theta_deg", "phi_deg"),
) -> None:
    """A CSV file with a row for each pair of angles."""
    grids = [*np.meshgrid(first, second, indexing="ij"), *columns.values()]
    header = ",".join([*angles, *columns])
    with atomic_write(path) as file:
        table = np.column_stack([np.ravel(grid) for grid in grids])
        np.savetxt(file, table, "%.7g", ",", header=header, comments="")
