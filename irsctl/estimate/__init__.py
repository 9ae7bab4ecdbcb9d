"""From readings to a model: arrays in, arrays out, with no files and no devices."""
