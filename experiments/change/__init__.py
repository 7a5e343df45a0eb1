"""A world that changes: phases, late feedback, and limits that do not end the run."""
