"""View selection: which views to send, and who renders what. docs/model.md has the definitions."""
