"""The HTML report of a stored run, and figures for papers."""
