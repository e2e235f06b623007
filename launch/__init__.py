"""Starts a whole run: local processes, MPI, Dask or the simulator."""
