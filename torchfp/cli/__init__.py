"""The `torchfp` command. Nothing heavy is imported until the arguments have parsed."""

import importlib
import sys
import warnings
from collections.abc import Sequence

from torchfp.cli.arguments import build_parser


def complain(error: BaseException) -> None:
    print("torchfp: error: " + " ".join(str(error).split()), file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):  # φ and λ must not crash a legacy console
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    arguments = build_parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda text, *_, **__: print(
                f"torchfp: warning: {text}", file=sys.stderr
            )
            command = importlib.import_module(f"torchfp.cli.{arguments.command}")
            return int(command.run(arguments))
    except KeyboardInterrupt as error:
        print(f"torchfp: {str(error) or 'interrupted'}", file=sys.stderr)
        return 130
    except (OSError, ValueError, FloatingPointError, MemoryError) as error:
        complain(error if str(error) else MemoryError("out of memory"))
        return 1
