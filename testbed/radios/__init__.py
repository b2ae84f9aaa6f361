"""Radios behind one interface: simulated, ZeroMQ streams, ADALM-Pluto and USRP."""
