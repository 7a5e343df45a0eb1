"""What `q-shots` gains on a processor whose faults it is not told."""
