"""One script for each paper: it redraws the figures, and sets the printed values beside ours."""
