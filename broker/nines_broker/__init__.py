"""The per-site broker (``nines-broker``): turns intents into OpenFlow and serves agents."""
