"""Importing a 100,000-row workbook in a new process, beside pandas reading it with openpyxl."""

import datetime

import xlsxwriter

from benchmarks.processes import median, run

ROWS = 100_000
READ = "import pandas, sys; print(len(pandas.read_excel(sys.argv[1], engine='openpyxl')))"


def test_workbook(tmp_path, report):
    path, first = tmp_path / "orders.xlsx", datetime.date(2024, 1, 1)
    with xlsxwriter.Workbook(path, {"default_date_format": "yyyy-mm-dd"}) as book:
        sheet = book.add_worksheet("orders")
        sheet.write_row(0, 0, ["id", "customer", "zip", "placed", "total", "note"])
        for n in range(1, ROWS + 1):
            day = first + datetime.timedelta(n % 700)
            sheet.write_row(
                n, 0, [n, n % 9973, f"{n % 99991:05}", day, n % 8191 / 100, f"note {n}"]
            )
    ours = median([run("-m", "pbranch", "import", tmp_path / f"{n}.db", path) for n in range(3)])
    peer = median([run("-c", READ, path) for _ in range(3)])
    assert f"orders: {ROWS} added" in ours.output.replace(",", "") and peer.output == f"{ROWS}\n"
    report("import a 100,000-row workbook", ours.seconds, peer.seconds, "pandas.read_excel", 1)
