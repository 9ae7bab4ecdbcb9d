"""From states to fields: patterns, peaks and lobes."""
