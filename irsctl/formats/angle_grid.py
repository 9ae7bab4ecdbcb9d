"""Values over theta and phi, as CSV."""

import numpy as np

from irsctl.support.arrays import Floats
from irsctl.support.files import PathLike, atomic_write


def write_grid(path: PathLike, theta: Floats, phi: Floats, columns: dict[str, np.ndarray]) -> None:
    """A CSV file with a row for each pair of angles."""
    grids = [*np.meshgrid(theta, phi, indexing="ij"), *columns.values()]
    header = ",".join(["theta_deg", "phi_deg", *columns])
    with atomic_write(path) as file:
        table = np.column_stack([np.ravel(grid) for grid in grids])
        np.savetxt(file, table, "%.7g", ",", header=header, comments="")
