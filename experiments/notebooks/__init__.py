"""Tours for Jupyter and Colab, and the script that renews their output."""
