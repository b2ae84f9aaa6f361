"""Experiments on the loop: where the energy goes, which policy wins, and what a stored run would have cost."""
