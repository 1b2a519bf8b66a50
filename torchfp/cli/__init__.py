"""The `torchfp` command. Nothing heavy is imported until the arguments have parsed."""

import codecs
import importlib
import shlex
import sys
import warnings
from collections.abc import Sequence

from torchfp._support._plain_text import plain
from torchfp.cli.arguments import build_parser
from torchfp.imaging.memory import is_out_of_memory

_SPELLED = {
    **{"φ": "phi", "λ": "lambda", "σ": "sigma", "α": "alpha", "γ": "gamma", "χ": "chi", "ψ": "psi"},
    **{
        "ε": "eps",
        "μ": "mu",
        "τ": "tau",
        "β": "beta",
        "Σ": "sum ",
        "∇": "grad ",
        "ᵀ": "^T",
        "ₙ": "_n",
    },
    **{
        "‖": "|",
        "−": "-",
        "≤": "<=",
        "≥": ">=",
        "⪰": ">=",
        "×": "x",
        "·": "*",
        "–": "-",
        "…": "...",
        "\u0304": "bar",
    },
}


def _spell(error: UnicodeError) -> tuple[str, int]:
    """For a console that lacks the paper's symbols."""
    assert isinstance(error, UnicodeEncodeError)
    missing = error.object[error.start : error.end]
    return "".join(
        _SPELLED.get(c) or c.encode("unicode_escape").decode() for c in missing
    ), error.end


def say(text: object) -> None:
    """One line of the report. File names in it stay plain text."""
    print(plain(text), flush=True)


def print_warning(text: object, level: str = "warning") -> None:
    print(f"torchfp: {level}: {plain(text)}", file=sys.stderr, flush=True)


def complain(error: BaseException) -> None:
    print_warning(str(error) or "out of memory", "error")


def main(argv: Sequence[str] | None = None) -> int:
    codecs.register_error("torchfp", _spell)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="torchfp")
    words = list(sys.argv[1:] if argv is None else argv)
    arguments = build_parser().parse_args(words)
    arguments.line = shlex.join(["torchfp", *words])
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda text, *_, **__: print_warning(text)
            command = importlib.import_module(f"torchfp.cli.{arguments.command}")
            return int(command.run(arguments))
    except KeyboardInterrupt as error:
        print(f"torchfp: {plain(error) or 'interrupted'}", file=sys.stderr)
        return 130
    except (OSError, ValueError, FloatingPointError) as error:
        complain(error)
    except ModuleNotFoundError as error:
        print_warning(f"this needs {error.name}; in torchfp's folder, run: pip install .", "error")
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        complain(MemoryError("out of memory; use a smaller batch, patch, model or --tile"))
    return 1
