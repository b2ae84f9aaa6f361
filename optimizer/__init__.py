"""View selection, allocation and bit loading: pure mathematics."""
