"""A BoTorch model that selects its own inputs."""
