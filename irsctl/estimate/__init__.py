"""From readings to a model of the link and of the surface. Nothing here touches a file or a tile.

Every estimate rests on one measurement equation, which `docs/internals/estimation.md` explains:

    field = direct(t) + gain(t) * a_rx^T R(states) a_tx

- `observations` is the record of the readings, and `sittings` finds the breaks in them.
- `measurement/` has the equation, its terms and its likelihood. A new effect goes in as a term.
- `solvers/` has the numerical methods.
- `calibration/` fits each element's reflections. Start at `calibration/pipeline.py`.
- `link/` fits a single link, finds a receiver and tracks it.
"""
