"""Maximum likelihood through the integrator: the search, its uncertainty, and the posterior."""
