"""The gRPC API (package ``nines.v1``) that controller, brokers, agents and operators speak."""
