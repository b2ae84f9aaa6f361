"""Files as people save them: text in any common encoding, TOML, JSON and spreadsheet tables."""

from testbed.files.documents import parse_toml, read_json, read_toml
from testbed.files.settings import Settings, check_version, convert, suggestion
from testbed.files.table import Table, read_table
from testbed.files.text import read_text, replacing, write_atomic

__all__ = [
    "Settings",
    "Table",
    "check_version",
    "convert",
    "parse_toml",
    "read_json",
    "read_table",
    "read_text",
    "read_toml",
    "replacing",
    "suggestion",
    "write_atomic",
]
