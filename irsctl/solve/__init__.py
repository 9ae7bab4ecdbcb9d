"""The solvers: arrays in, arrays out. They know no angles, files or devices."""

import numpy as np

# glibc returns freed memory to the system until it has seen a large block freed, and faulting it
# in again for every temporary array doubles the solvers' time. This block is never touched.
np.empty(16 << 20, np.uint8)
