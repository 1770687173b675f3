"""Moving a report into its folder, without replacing any file that we did not write."""

import contextlib
import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

from olq_torch.core.errors import InputError
from olq_torch.core.files import checksum, replacing, write_json
from olq_torch.reports.page import is_our_page

CHECKSUMS = ".report.json"  # for each file of the report, the CRC32s of versions that we wrote


@contextlib.contextmanager
def publishing(out: Path) -> Iterator[Path]:
    """Yields an empty folder. What is written there goes into `out`, all of it or none."""
    with tempfile.TemporaryDirectory() as temporary:
        yield (draft := Path(temporary))
        new = {x.relative_to(draft).as_posix(): x for x in draft.rglob("*") if x.is_file()}
        ours = _our_files(out, list(new))
        for name in sorted(new.keys() - ours.keys()):
            if (out / name).exists():
                raise InputError(
                    f"{out / name} is not ours, or has been edited, so no report was written. "
                    "Move that file, or give `olq report` another --out."
                )
        # Both versions are recorded first, so that a crash halfway leaves no file unaccounted for.
        checksums = {name: [crc] for name, crc in ours.items()}
        for name, path in new.items():
            checksums.setdefault(name, []).append(checksum(path))
        out.mkdir(parents=True, exist_ok=True)
        write_json(out / CHECKSUMS, {"format": 1, "files": checksums}, None)
        for name, path in new.items():
            (out / name).parent.mkdir(exist_ok=True)
            with replacing(out / name, "wb") as stream:
                stream.write(path.read_bytes())
        for name in ours.keys() - new.keys():
            if name.startswith("tables/"):  # it would pass for a table of this report
                (out / name).unlink()


def _our_files(out: Path, wanted: list[str]) -> dict[str, int]:
    """The files that an earlier report left, unchanged since, with their checksums."""
    paths = [out / "report.html", *out.glob("figures/*"), *out.glob("tables/*")]
    present = {x.relative_to(out).as_posix(): checksum(x) for x in paths if x.is_file()}
    try:
        recorded = json.loads((out / CHECKSUMS).read_bytes())["files"]
        return {name: crc for name, crc in present.items() if crc in recorded.get(name, ())}
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        # With no record, as when hidden files were not copied, go by the page.
        names = [*wanted, "tables/gains.csv", "tables/ratios.csv"]
        is_ours = is_our_page(out / "report.html")
        return {name: crc for name, crc in present.items() if is_ours and name in names}
