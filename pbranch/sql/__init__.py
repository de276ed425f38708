"""Running SQL on a branch, and holding writes and merges to their constraints.

SQL runs in a *working copy*: a real SQLite database that holds a snapshot's rows. Start with
`connection/runner.py`. From the bottom up, the subfolders are `working_copy`, `constraints`,
`transaction` and `connection`.
"""
