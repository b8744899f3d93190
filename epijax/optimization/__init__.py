"""Optimal control by direct transcription."""
