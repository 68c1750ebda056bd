"""Threads and MPI ranks."""
