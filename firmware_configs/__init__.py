"""Device profiles and bench files, shipped as package data."""
