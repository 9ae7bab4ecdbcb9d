"""Reflection coefficients from the files of labs, analysers and field solvers."""
