"""irsctl's own versioned files, which are read by their definition and never by guessing."""
