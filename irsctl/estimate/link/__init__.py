"""One link through the surface: its fit and goals, the search for a receiver, and the tracker.

`optimize` and `fit_log` start at `model_choice.py`, `find` at `receiver_search.py`, and `track` at
`tracking.py`.
"""
