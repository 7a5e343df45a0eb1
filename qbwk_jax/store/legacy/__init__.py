"""What earlier releases stored: their format, and the results that have since been corrected."""
