"""Plans for controls that have levels, a minimum duration, or a limit on their switches."""
