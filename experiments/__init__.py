"""The paper's claims, tested. Run `python -m experiments --help`."""
