"""Having LibreOffice open files and save them again."""

import shutil
import subprocess

import pytest


def needs_libreoffice(test):
    absent = pytest.mark.skipif(not shutil.which("soffice"), reason="needs LibreOffice")
    return pytest.mark.heavy(absent(test))


def saved_again(paths, format, *options):
    """The new files, which are in a folder beside the first of `paths`."""
    folder = paths[0].parent
    profile = f"-env:UserInstallation={(folder / 'profile').as_uri()}"
    command = ["soffice", profile, "--headless", *options, "--convert-to", format]
    subprocess.run([*command, "--outdir", folder / "out", *paths], check=True, capture_output=True)
    return [folder / "out" / f"{path.stem}.{format.partition(':')[0]}" for path in paths]
