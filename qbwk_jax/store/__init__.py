"""Result stores. docs/scaling.md describes their formats."""
