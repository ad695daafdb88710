"""What a column's name, or a row's label, says about it."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable

_PERSON = (
    "subject|subj|person|student|pupil|participant|respondent|candidate|examinee|testtaker|learner|"
    "user|case|sujeito|aluno|estudante|candidato|participante|respondente|inscricao|matricula"
)
_NUMBER = "id|identifier|no|nr|num|number|code|name"
_ANY_PERSON = f"{_PERSON}|alumno|estudiante|sujeto|persona|pessoa|usuario|eleve|etudiant|schuler"
_IDS = tuple(
    map(
        re.compile,
        [
            rf"({_ANY_PERSON})(id|no|nr|num|number|code)|(response|resp|record|[psu]|uu)?id"
            rf"|(id|nu|co|cod|codigo|numero)(d[aeo]|del)?({_ANY_PERSON}|identificac(ao|ion))"
            r"|idnumber|identifi(er|cador|cacao|cacion|ant)|idstud|(cnt)?stu(d)?id|matrikel(nummer)?"
            r"|inscricao|matricula|codigo|ra|cpf|dni|rut",
            r"(endereco|direccion|adresse)?(de)?(e?mail|correo(electronico)?)(address|adresse)?"
            r"|login|(user|anmelde|(be)?nutzer)name|nomedeusuario|nombredeusuario",
            rf"({_ANY_PERSON})s?(name)?|(full|your)?name|nom(e|bre)?(complet[o]?)?"
            rf"|nom(e|bre)(d[aeo]|del)?({_ANY_PERSON})",
        ],
    )
)
_PART_OF_NAME = re.compile(
    r"(first|last|given|family|sur|vor|nach)name|sobrenome|apelido|apellidos?|prenom"
)
_POINTS = (
    "scored?|points?|pts|marks?|credit|grade|correct|nota|pontos|pontuacao|escore|acertos?|acertou|"
    "puntos|puntaje|puntuacion|calificacion|aciertos?|corre[c]?t[ao]|punkte|punktzahl|note"
)
_FORM = re.compile(
    "(test)?(book(let)?|form|heft|version)|block|bloco|bloque|caderno|cuadernillo|forma|versao|"
    "tipo|modelo|variante?|fassung|cahier"
)
_TASK = re.compile("essay|redac(ao|cion)|ensayo|aufsatz|writing|composition|discursiva|bonus")
AGES, TOTALS = "ages", "totals"
_BACKGROUND = {
    AGES: re.compile(r"(age|idade|edad|alter)(in)?(years|yrs|anos|months)?"),
    TOTALS: re.compile(
        r"(total|sum|soma)(score|points|correct)?|(raw|test)score|(score|nota)total"
    ),
    "a sex": re.compile(r"sex[oe]?|gender|genero|geschlecht|(fe)?male|girl|boy|itsex|ismale"),
    "a class or a group": re.compile(
        r"class(e|room)?|clase|klasse|turma|grupo|group[e]?|gruppe|section|seccion|serie|grado|"
        r"curso|course|turno|year|ano|school|escola|escuela|colegio|schule|booklet|caderno|form|"
        r"version|country|region|uf|semester|attempt|wave|cohort|condition"
    ),
    "a total or a mark": re.compile(
        rf"{_POINTS}|total|totale|totaal|sum|soma|suma|summe|gesamt|mean|average|media|promedio|"
        r"result|resultado|percent|percentage|notas|scores|rank"
    ),
    "weights": re.compile(r"weight|wgt|peso"),
}
_FILLER = re.compile(
    r"id|tp|tx|co|nu|in|no|nr|num|number|code|cod|codigo|d[aeo]|del|of|n|final|raw|test|exam(en)?|prova|"
    r"prueba|geral|general|overall|student|aluno|alumno|level|escolar"
)


def unaccented(name: str) -> str:
    return "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))


def _bare(name: str) -> str:
    return "".join(c for c in unaccented(name).lower() if c.isalnum())


def words(name: str) -> list[str]:
    return re.findall(
        r"[a-z]+|[0-9]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unaccented(name)).lower()
    )


def _saying(pattern: str) -> Callable[[str], bool]:
    """Whether a name is of `pattern`, whatever its case, accents and punctuation."""
    compiled = re.compile(pattern)
    return lambda name: bool(compiled.fullmatch(_bare(name)))


says_subject = _saying(
    rf"({_PERSON})s?({_NUMBER})?|(id|nu|co|cod)({_PERSON})|(response|resp|record|row|[psu]|uu)?id"
    r"|ids|identifier|index|rownames?|nusequencial"
)
says_item = _saying(
    r"(id|co)?(item|question|questao|pergunta|pregunta|reactivo|frage|aufgabe|task|variable)"
    rf"({_NUMBER})?"
)
says_response = _saying(
    r"resp|(response|answer|resposta|respuesta|score|rating)(code|value)?|value|correct"
)
says_score = _saying(rf"(item|question|is)?({_POINTS})(d[aeo]|del)?(item|questao|pregunta)?")
"""The points for an answer, as against the option chosen."""
says_key = _saying(
    r"(tx|ds)?(answer|scoring)?(keys?|gabarito|chave|claves?|pauta|solutions?|solucion|losung)"
    r"(oficial|derespostas|derespuestas)?|(correct|right)(answers?|responses?)"
    r"|resp(osta|uesta)s?(corre[c]?ta|certa)s?"
)
says_strings = _saying(
    r"(tx|ds)resp.*|(answer|response|resposta|respuesta|reponse|antworte?|resp)[sn]?"
    r"(string|pattern|vector)?[0-9]*|pattern|padrao(derespostas?)?|vetor(derespostas?)?"
)
"""A column that may hold all of a subject's answers in one cell."""
says_total = _saying(
    r"(grand|overall|group|class|column|item)?"
    r"(totals?|totais|totales|sums?|means?|averages?|avg|medias?|soma|suma|promedios?|moyenne|summe|"
    r"gesamt|mittelwert|(gesamt)?durchschnitt)"
    r"(geral|generale?|daturma|dogrupo|delgrupo|delaclase|deacertos|deaciertos|score|correct)?"
)
"""The label of a row that sums up the others."""
says_statistic = _saying(
    r"sd|stdev|std(dev)?|standarddeviation|dp|desviopadrao|desviacion(estandar|tipica)|median[ae]?|"
    r"(min|max)(imum|imo)?|n|count|variance|variancia|varianza|p|pvalue|difficulty|dificuldade|"
    r"dificultad|(percent|n)?correct|(de)?acertos|(de)?aciertos|erros"
)
"""The label of a row that may follow one of totals. Alone, it could be Max's."""


def id_rank(name: str) -> int | None:
    """How well a column of this name would serve as ids: 0 for numbers, 1 for addresses, 2 for
    names, 3 for a part of a name, and None for anything else."""
    bare = _bare(name)
    return next((k for k, kind in enumerate([*_IDS, _PART_OF_NAME]) if kind.fullmatch(bare)), None)


def mentions_points(name: str) -> bool:
    return any(map(says_score, words(name)))


def mentions_item(name: str) -> bool:
    """Whether this may head a column of the items' names, as `ID da questão` does."""
    own = [word for word in words(name) if not _FILLER.fullmatch(word)]
    return len(own) == 1 and says_item(re.sub("n?n(umme)?r$", "", own[0]))


def mentions_task(name: str) -> bool:
    """Whether this names an item that goes without a number, such as an essay."""
    return any(map(_TASK.fullmatch, words(name)))


def says_form(name: str) -> bool:
    """Whether a column with this name says which form, booklet or block a sheet is of."""
    own = [word for word in words(name) if not _FILLER.fullmatch(word)]
    own = [word for word in own if len(word) > 2 and word != "key"]
    return bool(own) and all(map(_FORM.fullmatch, own))


def background(name: str) -> str | None:
    """What the name suggests other than an item, which may yet be called `weight` or `sex`."""
    # Moodle adds the most that can be had, as in Grade/10.00.
    name = re.sub(r"[/(\[].*", "", name)
    own = [word for word in words(name) if not _FILLER.fullmatch(word)]
    for kind, pattern in _BACKGROUND.items():
        whole = pattern.fullmatch(_bare(name)) or pattern.fullmatch("".join(own))
        if whole or (own and all(map(pattern.fullmatch, own))):
            return kind
    return "a total or a mark" if {"total", "sum", "soma", "suma"} & set(own) else None


def is_about_subject(name: str) -> bool:
    """Whether a column with this name holds no answers, but who a subject is or how they did."""
    return says_subject(name) or bool(background(name)) or id_rank(name) is not None


def stem(name: str) -> str | None:
    """What comes before a name's first digit; None if it has none."""
    found = re.match(r"([^0-9]*)[0-9]", name)
    return found[1].casefold() if found else None


def series(names: Iterable[str]) -> list[list[str]]:
    """The groups of names that are numbered alike, such as q1, q2 and q3a."""
    groups = defaultdict(list)
    for name in names:
        groups[stem(name)].append(name)
    return [group for start, group in groups.items() if start is not None and len(group) > 1]
