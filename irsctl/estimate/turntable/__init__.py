"""A unit cell from the levels of known patterns at many positions of a turntable."""
