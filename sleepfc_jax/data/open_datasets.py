"""The datasets that anyone may download: where they are, which of their files are needed, and their terms of use."""

from typing import NamedTuple

from sleepfc_jax.data.layouts import SLEEP_EDF_FILE, SLEEP_EDF_SUBJECTS

_ODC_BY = "Open Data Commons Attribution License 1.0 (https://opendatacommons.org/licenses/by/1-0/)"


class OpenDataset(NamedTuple):
    title: str
    name: str
    """The name of its default folder, and its name in the `open_cohorts` config if it is there."""
    roots: tuple[str, ...]
    """The addresses of its folder, with the best server first."""
    files: str
    """A pattern for the paths of the needed files. Its group `subject` is the person's number."""
    gigabytes: float
    """The approximate size of the needed files."""
    licence: str
    citations: tuple[str, ...]
    subject_limit: int = 1000
    is_bids: bool = False
    """Whether it is one of NEMAR's BIDS datasets. Its files then keep their folders."""

    @property
    def listing(self) -> str:
        """The file that lists the others, with their checksums."""
        return "manifest.json" if self.is_bids else "SHA256SUMS.txt"

    @property
    def terms(self) -> str:
        citations = (f"  {citation}" for citation in self.citations)
        return "\n".join([f"Licence: {self.licence}", "If you use these data, cite:", *citations])


def _physionet(
    title: str, name: str, release: str, files: str, gigabytes: float, licence: str, citations: tuple[str, ...]
) -> OpenDataset:
    """PhysioNet's own server limits the speed of each connection, so its copy on S3 comes first."""
    roots = f"https://physionet-open.s3.amazonaws.com/{release}/", f"https://physionet.org/files/{release}/"
    itself = f"PhysioNet itself, as https://physionet.org/content/{release}/ asks."
    return OpenDataset(title, name, roots, files, gigabytes, licence, (*citations, itself))


def _sleep_edf(layout: str, title: str, gigabytes: float) -> OpenDataset:
    citation = (
        "Kemp B, Zwinderman AH, Tuk B, Kamphuisen HAC, Oberyé JJL (2000). Analysis of a sleep-dependent neuronal "
        "feedback loop: the slow-wave microcontinuity of the EEG. IEEE-BME 47(9):1185-1194."
    )
    files = f"sleep-cassette/{SLEEP_EDF_FILE}"
    whole = _physionet(title, "sleep-edf", "sleep-edfx/1.0.0", files, gigabytes, _ODC_BY, (citation,))
    return whole._replace(subject_limit=SLEEP_EDF_SUBJECTS[layout])


OPEN_DATASETS = {
    "sleep_edf_20": _sleep_edf("sleep_edf_20", "Sleep-EDF-20", 2.0),
    "sleep_edf_78": _sleep_edf("sleep_edf_78", "Sleep-EDF-78", 7.6),
    "hmc": _physionet(
        "HMC",
        "hmc",
        "hmc-sleep-staging/1.1",
        r"recordings/SN(?P<subject>\d{3})(?:\.edf|_sleepscoring\.txt)",
        16.0,
        "Creative Commons Attribution 4.0 International (https://creativecommons.org/licenses/by/4.0/)",
        (
            "Alvarez-Estevez D, Rijsman R (2022). Haaglanden Medisch Centrum sleep staging database (version 1.1). "
            "PhysioNet. https://doi.org/10.13026/t79q-fr32",
            "Alvarez-Estevez D, Rijsman RM (2021). Inter-database validation of a deep learning approach for "
            "automatic sleep scoring. PLoS ONE 16(8):e0256111. https://doi.org/10.1371/journal.pone.0256111",
        ),
    ),
    "ucddb": _physionet(
        "UCD",
        "ucddb",
        "ucddb/1.0.0",
        r"ucddb(?P<subject>\d{3})(?:\.rec|_stage\.txt)",
        0.8,
        _ODC_BY,
        (
            "St. Vincent's University Hospital / University College Dublin Sleep Apnea Database (version 1.0.0). "
            "PhysioNet. https://doi.org/10.13026/C26C7D",
        ),
    ),
    "isruc": OpenDataset(
        "ISRUC-Sleep's subgroup III",
        "isruc",
        ("https://data.nemar.org/nm000111/v1.0.1/",),
        r"sub-III(?P<subject>\d{3})/eeg/sub-III\d{3}_task-sleep_(?:eeg\.edf|events\.tsv)",
        1.45,
        "NEMAR's copy states none. See the dataset's own terms at https://sleeptight.isr.uc.pt",
        (
            "Khalighi S, Sousa T, Santos JM, Nunes U (2016). ISRUC-Sleep: A comprehensive public dataset for sleep "
            "researchers. Computer Methods and Programs in Biomedicine 124:180-192. "
            "https://doi.org/10.1016/j.cmpb.2015.10.013",
            "NEMAR's copy, converted to BIDS by Pierre Guetschel. https://doi.org/10.82901/nemar.nm000111",
        ),
        is_bids=True,
    ),
}
"""Each key is also the name of a layout and of a config."""
