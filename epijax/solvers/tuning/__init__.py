"""One policy for many scenarios: the method of multipliers around a gradient method."""
