"""The forward model: pure functions of frozen pytrees."""
