"""The arithmetic of admm: an agent's own problem, its links, and the tests of an ending."""
