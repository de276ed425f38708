"""The stated limits. docs/reliability.md lists them."""

MAX_NAME = 255  # characters in the name of a branch, tag, table or column
MAX_COLUMNS = 2000  # SQLite's own
MAX_VALUE = 64 << 20  # bytes in one value, and in one row
MAX_LINE = 64 << 20  # bytes in a line of the protocols, characters in a line of an imported file
MAX_INFLATED = 1 << 30  # bytes to which a workbook may inflate
MAX_INFLATION = 300  # and how many times its own size that may be
MAX_MESSAGE = 1 << 20  # characters in a commit's message or author
