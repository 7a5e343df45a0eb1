"""Arrays, loops, random numbers and special functions, written to be fast over many seeds."""
