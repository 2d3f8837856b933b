"""The credit that a model carries for its training data."""

from collections.abc import Iterable

_CREDITS = {
    "mitdb": "MIT-BIH Arrhythmia (Moody and Mark 2001)",
    "svdb": "MIT-BIH Supraventricular Arrhythmia (Greenwald 1990)",
    "cinc2017": "CinC Challenge 2017 (Clifford et al. 2017)",
    "vfdb": "MIT-BIH Malignant Ventricular Ectopy (Greenwald 1986)",
    "ltafdb": "Long Term AF (Petrutiu, Sahakian and Swiryn 2007)",
    "nstdb": "MIT-BIH Noise Stress Test (Moody, Muldrow and Mark 1984)",
}


def credit(databases: Iterable[str]) -> str:
    return (
        f"Trained on {'; '.join(_CREDITS[name] for name in databases)}. "
        "From PhysioNet (Goldberger et al. 2000), "
        "under the Open Data Commons Attribution licence; the labels are their annotators' work."
    )
