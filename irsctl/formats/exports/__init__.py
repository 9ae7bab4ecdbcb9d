"""Files that irsctl writes for other programs."""
