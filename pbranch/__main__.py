"""The `pbranch` command."""

import gc
import os
import sys


def main() -> None:
    """Run the command line, or serve the line protocol on stdin if there are no arguments."""
    if sys.stdin is None:
        sys.stdin = open(os.devnull)  # noqa: SIM115
    if sys.stdout is None:
        sys.stderr.write("error: standard output is closed\n")
        sys.exit(2)
    gc.freeze()  # keeps the cycle collector from scanning the loaded modules, even at exit
    # Imported only where needed: the protocol must start fast, without click or rich.
    if len(sys.argv) > 1 or "_PBRANCH_COMPLETE" in os.environ:
        from pbranch.frontends.cli.main import run

        run()
    else:
        from pbranch.frontends.protocol.branches import BranchProtocol
        from pbranch.frontends.protocol.serve import serve

        sys.exit(serve(BranchProtocol()))


if __name__ == "__main__":
    main()
