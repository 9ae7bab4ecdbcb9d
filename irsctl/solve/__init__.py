"""The solvers: arrays in, arrays out. They know no angles, files or devices."""
