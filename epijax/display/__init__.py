"""Problems as equations and diagrams, and results in a notebook."""
