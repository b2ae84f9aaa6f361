"""The OFDM modem and its channel models: pure signal processing."""
