"""Reads files and request bodies as they really arrive, and writes files whole."""

from adapter.files.disk import check_writable, read_text, write_atomically

__all__ = ["check_writable", "read_text", "write_atomically"]
