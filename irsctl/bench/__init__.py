"""Procedures that alternate states and readings."""
