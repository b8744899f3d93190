"""Integration of one scenario: a step, a control interval, and a whole policy."""
