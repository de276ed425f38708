"""The `pbranch` command."""

import gc
import os
import sys


def main() -> None:
    if sys.stdin is None:
        sys.stdin = open(os.devnull)  # noqa: SIM115
    if sys.stdout is None:
        sys.stderr.write("error: standard output is closed\n")
        sys.exit(2)
    gc.freeze()  # no collection need look at the modules again, not even the one at exit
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
