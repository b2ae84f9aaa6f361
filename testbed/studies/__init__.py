"""Studies: the paper's figure, and sweeps over scenario keys. docs/studies.md is the manual."""
