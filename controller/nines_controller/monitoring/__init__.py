"""The controller's state, as status messages and metrics."""
