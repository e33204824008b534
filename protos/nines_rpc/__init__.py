"""How the programs of Nines reach each other: gRPC channels, mutual TLS, and who may call whom."""
