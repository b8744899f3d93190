"""Why a plan is optimal: costates, the Hamiltonian, and the arcs of its controls."""
