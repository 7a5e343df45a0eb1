"""Runs of amplitude estimation as circuits, through Qiskit."""
