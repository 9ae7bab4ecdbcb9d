"""Prints, as JSON, the reflections that `irsctl.open` gives for each calibration file named."""

import json
import sys

import irsctl

ONE_ELEMENT = {"frequency_hz": 3e9, "rows": 1, "columns": 1, "pitch_m": [0.05, 0.05]}

found = {}
for path in sys.argv[1:]:
    try:
        with irsctl.open("sim://", ONE_ELEMENT, path) as irs:
            found[path] = [[value.real, value.imag] for value in irs.reflections.ravel().tolist()]
    except irsctl.InputError as error:
        found[path] = str(error)
print(json.dumps(found))
