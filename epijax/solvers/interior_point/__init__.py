"""A primal-dual interior-point method for optimal control, for a block of scenarios at once.

Arrays keep the scenarios, or lanes, on their last axis, so that they fill the vector registers.
No lane's result depends on another's. docs/methods.md describes the method.
"""
