"""Analysers and meters."""
