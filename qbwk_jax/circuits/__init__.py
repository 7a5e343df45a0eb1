"""The circuits of amplitude estimation, through Qiskit."""
