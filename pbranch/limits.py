"""The size limits that pbranch enforces. docs/reliability.md lists them."""

MAX_NAME = 255  # characters in the name of a branch, tag, table or column
MAX_COLUMNS = 2000  # columns in a table, which is SQLite's own limit
MAX_VALUE = 64 << 20  # bytes in one value, and in one row
MAX_LINE = 64 << 20  # bytes in a line of the protocols, characters in a line of an imported file
MAX_INFLATED = 1 << 30  # bytes in a workbook once it is unzipped
MAX_INFLATION = 300  # the ratio of a workbook's unzipped size to its zipped size
MAX_MESSAGE = 1 << 20  # characters in a commit's message or author
