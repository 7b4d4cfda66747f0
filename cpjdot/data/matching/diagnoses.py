"""Skin diagnoses, as the known data sets word them, in HAM10000's seven classes."""

import re

CLASS_GROUPS = {"benign": ["bkl", "df", "nv", "vasc"], "malignant": ["akiec", "bcc", "mel"]}

# Whole diagnoses in lower case. Whatever matches none is left out, never guessed.
_WORDINGS = {
    "akiec": (
        r"akiec|ak|(solar or )?actinic keratosis.*|squamous cell carcinoma in situ.*"
        r"|bowen'?s? disease"
    ),
    "bcc": r"bcc|basal cell carcinoma.*",
    "bkl": (
        r"bkl|seborrho?eic keratosis.*|pigmented benign keratosis|solar lentigo"
        r"|lichenoid keratosis|lichen planus like keratosis"
    ),
    "df": r"df|dermatofibroma.*",
    "mel": r"mel|melanoma.*",
    "nv": (
        r"nv|nevus(,.*)?"
        r"|(atypical|blue|clark|combined|common|congenital|dermal|recurrent|reed or spitz) nevus"
    ),
    "vasc": r"vasc|vascular lesion|angioma|hemangioma.*|angiokeratoma|pyogenic granuloma",
}


def ham10000_class(diagnosis: str) -> str | None:
    wording = " ".join(diagnosis.casefold().split())
    return next((name for name, known in _WORDINGS.items() if re.fullmatch(known, wording)), None)
