"""A level in dB as text for people."""

# A perfect null is computed as rounding error, near -300 dB. An area or a transmitter's power adds
# less than 100 dB to that, and no receiver measures anything so weak.
NULL_DB = -200


def show_level(level_db: float, digits: int = 1, unit: str = "dB") -> str:
    """The level with its unit, without the meaningless digits of a perfect null."""
    if level_db < NULL_DB:
        return f"below {NULL_DB} {unit} (a null)"
    return f"{level_db:z.{digits}f} {unit}"
