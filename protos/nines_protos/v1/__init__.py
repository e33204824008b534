"""Version 1 of the API. ``make protos`` regenerates the code from the ``.proto`` files."""
