"""Solve on MPI ranks: a job of its own, which the estimator's process reaches over a socket.

    PoolSolver --- link --- rank 0 === MPI === ranks 1 .. P-1

A dead rank aborts its whole job, so the caller stays outside it, and carries on in process meanwhile.
"""
