"""Problems, their LP analysis, the theorems' bounds, and the catalog."""
