"""Everything that touches the world: scenarios, nodes, radios, stored runs, studies and reports."""

__version__ = "1.0.0"
