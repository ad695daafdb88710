"""What a column's name says about it."""

import re
import unicodedata

_PERSON = (
    "subject|subj|person|student|pupil|participant|respondent|candidate|examinee|testtaker|learner|"
    "user|case|sujeito|aluno|estudante|candidato|participante|respondente|inscricao|matricula"
)
_NUMBER = "id|identifier|no|nr|num|number|code|name"
_SUBJECT = re.compile(
    rf"({_PERSON})s?({_NUMBER})?|(id|nu|co|cod)({_PERSON})|(response|resp|record|row|[psu]|uu)?id"
    r"|ids|identifier|index|rownames?|nusequencial"
)
_ITEM = re.compile(rf"(id|co)?(item|question|questao|task|variable)({_NUMBER})?")
_RESPONSE = re.compile(r"resp|(response|answer|resposta|score|rating)(code|value)?|value|correct")
_AGE = re.compile(r"(age|idade|edad|alter)(in)?(years|yrs|anos|months)?")
_SUM = re.compile(r"(total|sum|soma)(score|points|correct)?|(raw|test)score|(score|nota)total")


def _bare(name: str) -> str:
    return "".join(c for c in unicodedata.normalize("NFKD", name).lower() if c.isalnum())


def says_subject(name: str) -> bool:
    return bool(_SUBJECT.fullmatch(_bare(name)))


def says_item(name: str) -> bool:
    return bool(_ITEM.fullmatch(_bare(name)))


def says_response(name: str) -> bool:
    return bool(_RESPONSE.fullmatch(_bare(name)))


def says_age(name: str) -> bool:
    return bool(_AGE.fullmatch(_bare(name)))


def says_sum(name: str) -> bool:
    """Whether a column with this name adds up the others."""
    return bool(_SUM.fullmatch(_bare(name)))


def says_total(subject: str) -> bool:
    """Whether a row with this id sums up the others, or holds their key."""
    words = ("total", "totals", "grandtotal", "sum", "mean", "average", "media", "soma")
    return _bare(subject) in (*words, "key", "answerkey", "gabarito")
