"""Simulated tiles. They stand at the far end of a link and speak the real bytes."""
