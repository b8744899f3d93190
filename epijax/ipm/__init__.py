"""A primal-dual interior-point method for optimal control, written for one scenario.

From the outermost loop to the innermost:

    sensitivity       derivatives of the optimum, and the solve as a function that JAX transforms
    restarts          feasibility restoration and restarts, from the starts in multistart
    solve             optimise, verify, and refine the mesh (mesh_refinement) until the check holds
    initialization    the initial guess and the scales
    newton            the iteration: riccati gives the step, line_search its size, and barrier
                      the KKT error and the next barrier problem
    nlp               the nonlinear program on one mesh, and the notation of all these modules
    transcription     the model's steps and their derivatives, with the records of `interface`

For a model with many states, `large` runs the rounds of `solve` from Python, and `newton_cg` takes
the place of `riccati`, with the products of `reduced` and a `preconditioner`.

A *replay* is the rollout of a plan by the adaptive integrator, independent of the solver's mesh.
Only `transcription` knows the model, so the rest is compiled once for all models of the same sizes.
Unless a module gives a derivation, its numerical constants are empirical.
"""
