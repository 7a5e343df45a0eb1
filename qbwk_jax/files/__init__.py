"""Reading problems, logs and grids as people really save them."""
