"""Jobs: the controller's measuring procedures, run in the daemon."""
