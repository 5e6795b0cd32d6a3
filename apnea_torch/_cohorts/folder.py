"""Any folder of recordings, with their labels beside them and an optional nights.csv."""

from apnea_torch._cohorts.assembly import Recording, assemble, existing_folder
from apnea_torch._cohorts.entry import Entry
from apnea_torch._errors import InputError
from apnea_torch._io.discovery import find_recordings
from apnea_torch._io.labels.labelling import Hypopneas
from apnea_torch._io.tables.stamps import DateOrder


def folder(
    root: str,
    channel: str | None = None,
    date_order: DateOrder | None = None,
    hypopneas: Hypopneas = "all",
    manifest: str | None = None,
) -> list[Entry]:
    """Every recording in and below `root`. The options are those of `read_night`."""
    top = existing_folder(root)
    recordings = [Recording(path) for path in find_recordings(top)]
    if not recordings:
        raise InputError(
            f"data.root: {top} holds no recordings (EDF, BDF, WFDB or oximeter tables). "
            "Give the folder that does."
        )
    return assemble(
        top,
        recordings,
        manifest=manifest,
        channel=channel,
        date_order=date_order,
        hypopneas=hypopneas,
    )
