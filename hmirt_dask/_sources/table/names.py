"""What a column's name, or a row's label, says about it."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable

_PERSON = (
    "subject|subj|person|student|pupil|participant|respondent|candidate|examinee|testtaker|learner|"
    "user|case|sujeito|aluno|estudante|candidato|participante|respondente|inscricao|matricula"
)
_NUMBER = "id|identifier|no|nr|num|number|code|name"
_SUBJECT = re.compile(
    rf"({_PERSON})s?({_NUMBER})?|(id|nu|co|cod)({_PERSON})|(response|resp|record|row|[psu]|uu)?id"
    r"|ids|identifier|index|rownames?|nusequencial"
)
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
            r"|login|username|nomedeusuario|nombredeusuario",
            rf"({_ANY_PERSON})s?(name)?|(full|your)?name|nom(e|bre)?(complet[o]?)?"
            rf"|nom(e|bre)(d[aeo]|del)?({_ANY_PERSON})",
        ],
    )
)
_PART_OF_NAME = re.compile(
    r"(first|last|given|family|sur|vor|nach)name|sobrenome|apelido|apellidos?|prenom"
)
_ITEM = re.compile(
    rf"(id|co)?(item|question|questao|pergunta|pregunta|reactivo|task|variable)({_NUMBER})?"
)
_RESPONSE = re.compile(
    r"resp|(response|answer|resposta|respuesta|score|rating)(code|value)?|value|correct"
)
_POINTS = (
    "scored?|points?|pts|marks?|credit|grade|correct|nota|pontos|pontuacao|escore|acertos?|acertou|"
    "puntos|puntaje|puntuacion|calificacion|aciertos?|corre[c]?t[ao]|punkte|punktzahl|note"
)
_SCORE = re.compile(rf"(item|question|is)?({_POINTS})(d[aeo]|del)?(item|questao|pregunta)?")
_KEY = re.compile(
    r"(tx|ds)?(answer|scoring)?(keys?|gabarito|chave|claves?|pauta|solutions?|solucion|losung)"
    r"(oficial|derespostas|derespuestas)?|(correct|right)(answers?|responses?)"
    r"|resp(osta|uesta)s?(corre[c]?ta|certa)s?"
)
_STRINGS = re.compile(
    r"(tx|ds)resp.*|(answer|response|resposta|respuesta|reponse|antworte?|resp)[sn]?"
    r"(string|pattern|vector)?[0-9]*|pattern|padrao(derespostas?)?|vetor(derespostas?)?"
)
_BOOKLET = re.compile(
    r"(id|co|tp|nu|test)?(booklet|book|caderno|cuadernillo|bloco|block|forma?|version|versao|"
    r"tipo(de)?prova)(id|[0-9]+(lp|mt|ch|cn)?)?"
)
_AGE = re.compile(r"(age|idade|edad|alter)(in)?(years|yrs|anos|months)?")
_SUM = re.compile(r"(total|sum|soma)(score|points|correct)?|(raw|test)score|(score|nota)total")
_BACKGROUND = {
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
    r"id|tp|tx|co|nu|in|no|nr|num|number|code|cod|codigo|d[aeo]|del|of|n|final|raw|test|exam|prova|"
    r"geral|general|overall|student|aluno|alumno|level|escolar"
)
_SUMMARY = re.compile(
    r"(grand|overall|group|class|column|item)?"
    r"(totals?|totais|totales|sums?|means?|averages?|avg|medias?|soma|suma|promedios?|moyenne|summe|"
    r"gesamt|mittelwert|(gesamt)?durchschnitt)"
    r"(geral|generale?|daturma|dogrupo|delgrupo|delaclase|deacertos|deaciertos|score|correct)?"
)
_STATISTIC = re.compile(
    r"sd|stdev|std(dev)?|standarddeviation|dp|desviopadrao|desviacion(estandar|tipica)|median[ae]?|"
    r"(min|max)(imum|imo)?|n|count|variance|variancia|varianza|p|pvalue|difficulty|dificuldade|"
    r"dificultad|(percent|n)?correct|(de)?acertos|(de)?aciertos|erros"
)


def _plain(name: str) -> str:
    return "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))


def _bare(name: str) -> str:
    return "".join(c for c in _plain(name).lower() if c.isalnum())


def says_subject(name: str) -> bool:
    return bool(_SUBJECT.fullmatch(_bare(name)))


def id_rank(name: str) -> int | None:
    """How well a column of this name would serve as ids: 0 for numbers, 1 for addresses, 2 for
    names, 3 for a part of a name, and None for anything else."""
    bare = _bare(name)
    return next((k for k, kind in enumerate([*_IDS, _PART_OF_NAME]) if kind.fullmatch(bare)), None)


def says_item(name: str) -> bool:
    return bool(_ITEM.fullmatch(_bare(name)))


def says_response(name: str) -> bool:
    return bool(_RESPONSE.fullmatch(_bare(name)))


def says_score(name: str) -> bool:
    """Whether this names the points for an answer, as against the option chosen."""
    return bool(_SCORE.fullmatch(_bare(name)))


def says_key(name: str) -> bool:
    return bool(_KEY.fullmatch(_bare(name)))


def says_booklet(name: str) -> bool:
    return bool(_BOOKLET.fullmatch(_bare(name)))


def says_strings(name: str) -> bool:
    """Whether a column with this name may hold all of a subject's answers in one cell."""
    return bool(_STRINGS.fullmatch(_bare(name)))


def says_age(name: str) -> bool:
    return bool(_AGE.fullmatch(_bare(name)))


def says_sum(name: str) -> bool:
    """Whether a column with this name adds up the others."""
    return bool(_SUM.fullmatch(_bare(name)))


def background(name: str) -> str | None:
    """What the name suggests other than an item, which may yet be called `weight` or `sex`."""
    # Moodle adds the most that can be had, as in Grade/10.00.
    name = re.sub(r"[/(\[].*", "", _plain(name))
    words = re.findall(r"[a-z]+|[0-9]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    words = [word for word in words if not _FILLER.fullmatch(word)]
    for kind, pattern in _BACKGROUND.items():
        if words and (all(map(pattern.fullmatch, words)) or pattern.fullmatch("".join(words))):
            return kind
    return "a total or a mark" if {"total", "sum", "soma", "suma"} & set(words) else None


def says_total(label: str) -> bool:
    """Whether a row with this label sums up the others."""
    return bool(_SUMMARY.fullmatch(_bare(label)))


def says_statistic(label: str) -> bool:
    """Whether a row with this label may follow one of totals. Alone, it could be Max's."""
    return bool(_STATISTIC.fullmatch(_bare(label)))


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
