"""The controller service (``nines-controller``) and its client (``ninesctl``)."""
