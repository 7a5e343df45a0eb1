"""Every named policy on generated problems, far from the catalog."""
