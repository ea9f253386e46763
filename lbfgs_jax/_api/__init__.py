"""The entry points: they read the arguments, and pick a driver."""
