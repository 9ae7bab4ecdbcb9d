"""Numerical methods. Each module names its own, and states the problem that it solves."""
