"""How numerical functions are run: as fused CPU kernels or by XLA, for one scenario or many."""
