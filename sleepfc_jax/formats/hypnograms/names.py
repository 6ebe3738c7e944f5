"""The names and numeric codes that scorers use for the stages."""

import functools
import re
from collections.abc import Collection

from sleepfc_jax.errors import InputError
from sleepfc_jax.formats.table import fold
from sleepfc_jax.stages import N1, N2, N3, REM, UNSCORED, W

_NAMES = {
    W: "w wk wake awake wakefulness 0 s0 n0 eveil veille wach vigilia despierto",
    N1: "n1 1 s1 i nrem1 nonrem1",
    N2: "n2 2 s2 ii nrem2 nonrem2",
    N3: "n3 3 s3 iii nrem3 nonrem3 n4 4 s4 iv nrem4 nonrem4 sws slowwave deep profond tief tiefschlaf profundo",
    REM: "r rem remschlaf paradoxal sp mor",
    UNSCORED: "? u uns unscored notscored nostage unknown undefined na nan none null m mt movement movementtime "
    "a art artefact artifact nonscore inconnu mouvement unbekannt bewegung artefakt desconocido movimiento artefacto",
}
_STAGE_OF = {name: stage for stage, names in _NAMES.items() for name in names.split()}
_FILLERS = {"sleep", "stage", "stade", "sommeil", "stadium", "schlafstadium", "schlaf", "fase", "etapa", "estadio"}
_FILLERS |= {"sueno", "de", "del"}

_UNSCORED_CODES = dict.fromkeys(("-2", "-1", "6", "9"), UNSCORED)
_SCHEMES = {
    "aasm": {"0": W, "1": N1, "2": N2, "3": N3, "4": REM} | _UNSCORED_CODES,
    "rk": {"0": W, "1": N1, "2": N2, "3": N3, "4": N3, "5": REM} | _UNSCORED_CODES,
}
CODES_HELP = "aasm (4 is REM), rk (4 is N3, 5 is REM), or a mapping such as 0=W,1=N1,2=N2,3=N3,5=REM"


@functools.lru_cache(4096)
def as_code(label: str) -> str | None:
    """Returns a whole number in standard form, or None for any other label. `2.0` and `2.000e+00` both give `2`."""
    try:
        number = float(label.replace(",", ".").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return None
    return str(int(number)) if number.is_integer() else None


@functools.lru_cache(4096)
def named_stage(label: str) -> int | None:
    """Returns the stage that a word names, or None. A bare number gives None, as its meaning depends on the scheme."""
    if label in ("", "-"):
        return UNSCORED
    if not re.search(r"[^\W\d]|\?", label):
        return None
    words = fold(label.partition("|")[0]).split()  # NSRR appends the code: `Stage 2 sleep|2`
    name = "".join(word for word in words if word not in _FILLERS)
    return _STAGE_OF.get(re.sub(r"^(sleep)?(stage)?", "", name))


def parse_codes(codes: str) -> dict[str, int]:
    """Parses `--codes` into a mapping from label to stage. The keys are normalised by `label_key`."""
    if scheme := _SCHEMES.get(codes.strip().lower()):
        return scheme
    table = {}
    for pair in re.split(r"[,;]", re.sub(r"""[{}"']""", "", codes)):
        label, *name = (part.strip() for part in re.split(r"[=:]", pair))
        if len(name) != 1 or (stage := named_stage(name[0])) is None:
            raise InputError("--codes (or data.codes)", f"{pair!r} is not understood", f"Give {CODES_HELP}.")
        table[label_key(label)] = stage
    return table


@functools.lru_cache(4096)
def label_key(label: str) -> str:
    return as_code(label) or fold(label)


def guess_codes(found: Collection[str]) -> tuple[dict[str, int], str | None]:
    """Guesses the coding scheme from a file's numbers. Also returns a warning if the choice affects the stages."""
    if "5" in found:
        return _SCHEMES[
            "rk"
        ], "its numbers were read as `rk` (4 is N3, 5 is REM); set --codes (or data.codes) to be sure"
    if "4" in found:
        return _SCHEMES["aasm"], "its numbers were read as `aasm` (4 is REM); set --codes (or data.codes) to be sure"
    return _SCHEMES["aasm"], None
