"""`tune` under chance."""
