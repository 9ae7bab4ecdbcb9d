"""Labs' logs, lists of states and measured patterns."""
