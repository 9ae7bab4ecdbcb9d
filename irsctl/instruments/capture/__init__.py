"""Readings that are cut from a recording of a software radio or an analyser."""
