"""Where shots pay, and where they do not."""
