"""The declared flows as a continuous-time Markov chain, in which each event moves one person."""
