"""Dynamic programming on a grid: a monotone semi-Lagrangian scheme for the HJB equation."""
