"""What is the same in all of INEP's files, and what depends on the year."""

import numpy as np

AREAS = ("CH", "CN", "LC", "MT")
AREA_NAMES = {
    "CH": "Human Sciences",
    "CN": "Natural Sciences",
    "LC": "Languages and Codes",
    "MT": "Mathematics",
}
LC = AREAS.index("LC")
LENGTH = 45
"""Questions that a candidate answers in each area."""
FOREIGN = 5
"""LC opens with this many questions in the foreign language that the candidate chose."""
ENGLISH, SPANISH, NO_LANGUAGE = 0, 1, 2
COMPETENCES = tuple(f"COMP{k}" for k in range(1, 6))


def essay_grid(year: int) -> np.ndarray:
    """The marks that a competence of the essay can get."""
    return np.array([0, *range(250, 1001, 125)] if year <= 2010 else range(0, 201, 20))


def valid_essay_status(year: int) -> str:
    """The TP_STATUS_REDACAO of an essay that was rated. The others carry zeros that are not."""
    return "P" if year <= 2012 else "7" if year <= 2014 else "1"
