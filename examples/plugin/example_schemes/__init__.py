"""Three small schemes that plug into Nines. Copy this package to start one of your own."""
