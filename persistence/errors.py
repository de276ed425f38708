"""The root error, and what can go wrong with a file. `pbranch` exports them all."""


class Error(Exception):
    """The base of every error that pbranch raises."""


class LimitError(Error, ValueError):
    """Something is larger than a stated limit."""


class StorageError(Error, OSError):
    """The file could not be opened, read or written."""


class FormatError(StorageError):
    """The file is not ours, or is of a newer format. It was left untouched."""


class CorruptError(StorageError):
    """The file is damaged."""


class BusyError(StorageError, TimeoutError):
    """Another writer kept the write lock for longer than the timeout."""


class ReadOnlyError(StorageError, PermissionError):
    """A write was asked of something that can only be read."""
