"""`irsctl serve`: one service over the controller, with HTTP and MQTT in front of it."""
