"""Running SQL on a branch, and checking that writes and merges satisfy the constraints.

SQL runs in a *working copy*: a real SQLite database that holds a snapshot's rows. Start with
`connection/runner.py`. From the bottom up, the subfolders are `working_copy`, `constraints`,
`transaction` and `connection`.
"""
