"""What the controller serves: gRPC for brokers and operators, and HTTP."""
