"""The transmitter and the receivers: processes that own a radio and do what the controller says."""
