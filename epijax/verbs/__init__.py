"""The things a user does with a problem, one to a file."""
