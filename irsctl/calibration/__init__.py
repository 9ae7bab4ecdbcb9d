"""Calibrations: reading what labs have, and measuring what they lack."""
