"""The page itself. Every name and message on it is escaped, and it loads nothing."""

import base64
import hashlib
import html
from dataclasses import replace
from importlib import resources
from pathlib import Path

from torch import Tensor

from torchfp._support._plain_text import plain
from torchfp.imaging.files.units import Units
from torchfp.imaging.jobs.file import described
from torchfp.imaging.jobs.job import Job
from torchfp.imaging.jobs.outcome import RestoredFile
from torchfp.imaging.jobs.planes import Done, Watchers
from torchfp.imaging.jobs.report import drawing
from torchfp.imaging.jobs.report.views import View, views_of
from torchfp.iteration.solution import Step
from torchfp.storage.atomic import write_atomically

_BYTES = 1_900_000  # of the pictures of one file
_MOST_SHOWN = 3  # planes or volumes of one file
_SHARES = {"before": 0.37, "after": 0.28, "removed": 0.25, "uncertainty": 0.1}


def _text(value: object) -> str:
    return html.escape(plain(value))


def _list(items: list[str], kind: str) -> str:
    entries = "".join(f"<li>{_text(item)}</li>" for item in items)
    return f'<ul class="{kind}">{entries}</ul>' if items else ""


def _display_range(view: View, units: Units) -> tuple[float, float]:
    """An 8-bit picture as it is, and measurements from their darkest to their brightest."""
    low, high = (drawing.quantile(view.after, share) for share in (0.001, 0.999))
    is_picture = units == Units(0.0, 255.0) and high - low > 0.3
    return (0.0, 1.0) if is_picture or high <= low else (low, high)


def _figures(view: View, units: Units, budget: float) -> str:
    low, high = _display_range(view, units)
    reach, most = (drawing.quantile(v, 0.99) for v in (view.removed.abs(), view.uncertainty))
    images = {
        "before": drawing.shown(view.before, low, high),
        "after": drawing.shown(view.after, low, high),
        "removed": drawing.shown(view.removed, -(reach or 1), reach or 1),
        "uncertainty": drawing.heat(view.uncertainty, most),
    }
    tags, exact = {}, True
    for name, image in images.items():
        address, lossless = drawing.embedded(image, int(budget * _SHARES[name]))
        tags[name] = f'<img alt="{name}" draggable="false" src="{address}">'
        exact &= lossless
    height, width = view.after.shape[1:]
    frame = f'<div class="frame" style="--shape:{width / (height * view.stretch):.4f}">'
    shades = " to ".join(f"{units.black + units.span * value:.4g}" for value in (low, high))
    return f"""<div class="view">{f"<h3>{_text(view.title)}</h3>" * bool(view.title)}
<figure class="compare">{frame}{tags["after"]}<div class="before">{tags["before"]}</div></div>
<div class="controls"><input class="split" type="range" min="0" max="100" value="50" step="any"
aria-label="input against result"><label>zoom <input class="zoom" type="range" min="0" max="4"
value="0" step="any"></label></div><figcaption><b>Input</b> on the left, <b>result</b> on the right,
from {shades}. Drag to pan.{" Compressed for this page." * (not exact)}</figcaption></figure>
<figure>{frame}{tags["removed"]}</div><figcaption><b>Removed</b>, ±{units.span * reach:.3g}.
Any structure here was lost from the result.</figcaption></figure>
<figure>{frame}{tags["uncertainty"]}</div><figcaption><b>Uncertainty</b>, from 0 (black) to
{units.span * most:.3g} (yellow). Measured, not proved.</figcaption></figure></div>"""


def _details(facts: list[str], kernel: Tensor | None, residuals: list[float]) -> str:
    parts = [_list(facts, "facts")]
    if kernel is not None:
        kernel = kernel[0, 0] if kernel.dim() > 3 else kernel
        address = drawing.embedded(drawing.kernel_picture(kernel), 20_000)[0]
        size = "×".join(map(str, kernel.shape))
        parts.append(
            f'<figure><img class="kernel" alt="kernel" src="{address}">'
            f"<figcaption><b>Kernel</b>, {size}</figcaption></figure>"
        )
    if residuals:
        caption = "<figcaption><b>Convergence</b>: the relative residual</figcaption>"
        parts.append(f"<figure>{drawing.curve(residuals)}{caption}</figure>")
    return f'<div class="details">{"".join(parts)}</div>'


class Report:
    """Collects what `watching` sees, and makes a section of it at each `add`.

    Args:
        command: what repeats the run.
    """

    def __init__(self, command: str, job: Job):
        self.command, self.job = command, job
        self._sections: list[str] = []
        self._shown: list[tuple[list[View], Units, str]] = []  # with the details
        self._residuals: list[Tensor] = []

    def _step(self, step: Step) -> None:
        del self._residuals[step.n :]
        self._residuals.append(step.residual.max())

    def show(self, done: Done) -> None:
        index, count = done.place
        residuals, self._residuals = self._residuals, []
        if index not in (0, count // 2, count - 1) or len(self._shown) == _MOST_SHOWN:
            return
        part = "" if done.piece.result.x.numel() == done.values else " one tile,"
        views = views_of(done.piece, f"{done.label}{part}".strip(), done.spacing)
        curve = [float(r) for r in residuals] * done.result.certificate.iterated
        details = _details(described(done, self.job), done.kernel, curve)
        self._shown.append((views, done.units, details))

    def watching(self, others: Watchers) -> Watchers:
        return replace(others, steps=(self._step, *others.steps), done=(self.show, *others.done))

    def add(self, source: str, restored: RestoredFile | None, warnings: list[str]) -> None:
        """A file that failed has no `restored`."""
        shown, self._shown = self._shown * (restored is not None), []
        parts = [f"<h2>{_text(source)}</h2>", _list(warnings, "warnings")]
        if restored is not None:
            notes = [f"written to {restored.path}", *restored.changes, *restored.notes]
            if len(shown) < len(restored.lines):
                notes.append(f"{len(shown)} of {len(restored.lines)} planes or volumes are shown")
            parts.append(_list(notes, "notes"))
        pixels = sum(view.after[0].numel() for views, _, _ in shown for view in views)
        for views, units, details in shown:
            parts += [_figures(v, units, _BYTES * v.after[0].numel() / pixels) for v in views]
            parts.append(details)
        self._sections.append(f"<section>{''.join(parts)}</section>")

    def write(self, path: Path) -> None:
        folder = resources.files(__package__)
        style, script = (
            folder.joinpath(f"page.{kind}").read_text("utf-8") for kind in ("css", "js")
        )
        digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
        policy = (
            f"default-src 'none'; img-src data:; style-src 'unsafe-inline'; "
            f"script-src 'sha256-{digest}'"
        )
        page = f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>torchfp report</title><style>{style}</style></head>
<body><h1>torchfp report</h1><p>To repeat this run:</p><pre>{_text(self.command)}</pre>
{_list(self.job.notes, "notes")}{"".join(self._sections)}<script>{script}</script></body></html>
"""
        write_atomically(path, page.encode())
