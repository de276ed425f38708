"""The root error, and what can go wrong with a file. `pbranch` exports them all."""


class Error(Exception):
    """The base of every error that pbranch raises."""


class LimitError(Error, ValueError):
    """Raised when a name, a value, a row or a file is larger than pbranch allows."""


class StorageError(Error, OSError):
    """Raised when a file or a remote cannot be opened, read or written, or has been closed."""


class FormatError(StorageError):
    """Raised for a file of another program or of a newer pbranch. The file is left untouched."""


class CorruptError(StorageError):
    """Raised when a file or a remote is damaged."""


class BusyError(StorageError, TimeoutError):
    """Raised when another writer has kept the write lock for longer than the timeout."""


class ReadOnlyError(StorageError, PermissionError):
    """Raised for a write to a snapshot, or to a file or remote that can only be read."""
