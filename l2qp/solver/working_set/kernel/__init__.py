"""The compiled part of the working-set method. `rounds.py` is the way in."""
