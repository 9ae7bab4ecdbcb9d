"""The measurement equation, its terms and its likelihood. Start at `equation.py`."""
