"""From a calibration run to each element's reflections and a verdict. Start at `pipeline.py`."""
