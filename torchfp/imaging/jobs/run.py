"""One request, from the command or from `restore_file`: what is read, written and reported."""

import itertools
from pathlib import Path

from torchfp.imaging.files import images
from torchfp.imaging.jobs.destinations import Input, Outputs, plan
from torchfp.imaging.jobs.file import restore_one
from torchfp.imaging.jobs.outcome import RestoredFile
from torchfp.imaging.jobs.planes import Watchers
from torchfp.imaging.jobs.report import Report
from torchfp.imaging.jobs.settings import Settings, job_from
from torchfp.storage.atomic import check_writable, remove_leftovers_of


class Run:
    """What would fail on every file is refused here, before anything is solved.

    Args:
        places: for each field of `Outputs`, a file, a folder or None.
        page: where the report goes, if there is to be one.
        command: what repeats the run.
        share: which of the inputs this process takes.
    """

    def __init__(
        self,
        sources: list[Path],
        settings: Settings,
        places: dict[str, str | None],
        page: Path | None,
        command: str,
        share: slice = slice(None),
        verbose: bool = False,
    ):
        given = {key: name for key, name in places.items() if name is not None}
        self.destinations = plan(sources, given, settings.files_read(), page)
        self.job = job = job_from(settings, "uncertainty" in given or page is not None, verbose)
        self.pairs, self.page = self.destinations.pairs[share], page
        self.report = None if page is None else Report(command, job)
        if "kernel" in given and job.kernels is None:
            raise ValueError("--save-kernel needs --kernel, or --task deblur")
        if self.pairs and job.task == "inpaint" and job.missing is None and self._has_no_gaps():
            raise ValueError("inpainting needs --mask, whose nonzero pixels are the ones to fill")
        if page is not None:
            check_writable(page)
            remove_leftovers_of([page])

    def _has_no_gaps(self) -> bool:
        try:
            picture, metadata = images.read_first(self.pairs[0][0].path, array=self.job.array)
        except (OSError, ValueError):
            return False  # it is named when its turn comes
        return picture.pixels.dtype.kind != "f" and metadata.no_data is None

    def skip_existing(self) -> None:
        """The report on the files that are done stays, and this run's gets another name."""
        done, page = {pair for pair in self.pairs if pair[1].are_done(pair[0])}, self.page
        remove_leftovers_of(path for _, outputs in done for path in outputs.paths())
        self.destinations.skip("already restored", len(done))
        self.pairs = [pair for pair in self.pairs if pair not in done]
        if page is not None and page.exists() and done and self.pairs:
            names = (page.with_stem(f"{page.stem}.{n}") for n in itertools.count(2))
            self.page = next(name for name in names if not name.exists())
            self.job.notes.append(f"the earlier report stays, and this run's is {self.page}")

    def restore(self, source: Input, outputs: Outputs, watchers: Watchers) -> RestoredFile:
        watchers = watchers if self.report is None else self.report.watching(watchers)
        try:
            return restore_one(self.job, source, outputs, watchers)
        finally:  # an interrupt may come after the writing
            self.destinations.note_result(outputs)

    def record(self, source: Input, restored: RestoredFile | None, warnings: list[str]) -> None:
        if self.report is not None:
            self.report.add(str(source), restored, warnings)

    def finish(self) -> None:
        if self.report is not None and self.page is not None and self.pairs:
            self.report.write(self.page)
