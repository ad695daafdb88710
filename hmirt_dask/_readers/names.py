"""What a column's name or a row's label says about it, and which row holds the names."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence

from hmirt_dask._errors import InputError, log
from hmirt_dask._input_files import TextRow
from hmirt_dask._readers.formats.table import normal_form
from hmirt_dask._text import is_missing_mark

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

AGES = "ages"
TOTALS = "totals"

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


def find_header(name: str, rows: Sequence[TextRow]) -> tuple[TextRow, int]:
    """The header, and the number of blank columns on its left. `rows` are not blank.

    Rows that fill at most half of the table's width are titles. So is a fuller one, if a still
    fuller row of names comes right below it.
    """
    widths = [len(row.cells) for row in rows]
    usual = _usual_width(rows)
    # A first column of ids need not have a name.
    sizes = [len(_filled(row)) for row in rows]
    sizes = [usual if n == usual - 1 and not rows[k].cells[0] else n for k, n in enumerate(sizes)]
    most = max(size for size, width in zip(sizes, widths, strict=True) if width == usual)
    at = next(k for k, row in enumerate(rows) if sizes[k] > most / 2 or _leads(row, usual))
    for k in range(at + 1, len(rows)):
        if _leads(rows[at], usual) or not _only_names(rows[k]):
            break
        if sizes[k] > sizes[at] or widths[at] != widths[k] == usual or _leads(rows[k], usual):
            at = k
    if _is_data(rows[at].cells, rows[at + 1 :]):
        raise InputError(
            f"{name}: row {rows[at].line} should name the columns, but looks like answers. "
            "Add a header row above it."
        )
    if at:
        log.info("%s: the header is row %d; what is above it is skipped.", name, rows[at].line)
    margin = min(next(k for k, cell in enumerate(row.cells) if cell) for row in rows[at:])
    return rows[at], margin


def no_header(rows: Sequence[TextRow]) -> TextRow:
    """Numbers for names, on the line above the first row of the table's usual width."""
    usual = _usual_width(rows)
    first = next(row for row in rows if len(row.cells) == usual)
    return TextRow(first.line - 1, [str(k + 1) for k in range(usual)])


def with_lacking_name(rows: Sequence[TextRow]) -> TextRow | None:
    """The first row, if it is a header that is one cell short of every other, made whole.

    R's write.table gives its row names no header, and some programs end only the records with a
    delimiter.
    """
    top, body = rows[0], rows[1:]
    if not body or "" in top.cells or {len(row.cells) for row in body} != {len(top.cells) + 1}:
        return None
    first, *columns = zip(*(row.cells for row in body), strict=True)
    if not any(columns[-1]):
        return (
            TextRow(top.line, [*top.cells, ""]) if _only_names(top) and len(columns) > 1 else None
        )

    def are_ids(cells: Sequence[str]) -> bool:
        return "" not in cells and len(set(cells)) == len(cells)

    recurs = any(column[0] in column[1:] for column in columns)
    is_title = says_subject(first[0]) or (_only_names(body[0]) and not recurs)
    # Where the header starts with the ids' name, it may be the last name that it lacks.
    if is_title or not are_ids(first) or (says_subject(top.cells[0]) and not are_ids(columns[0])):
        return None
    if _is_data(top.cells, body) or any(is_missing_mark(c) or len(c) >= 64 for c in top.cells):
        return None
    return TextRow(top.line, ["", *top.cells])


def _usual_width(rows: Sequence[TextRow]) -> int:
    widths = [len(row.cells) for row in rows]
    return max(set(widths), key=lambda width: (widths.count(width), width))


def _filled(row: TextRow) -> list[str]:
    return [cell for cell in row.cells if cell]


def _leads(row: TextRow, width: int) -> bool:
    """Whether `row` starts like a header, and is more than a title such as `Subject,Maths`."""
    cells = _filled(row)
    return says_subject(cells[0]) and len(row.cells) == width and len(cells) >= min(3, width)


def _is_data(cells: list[str], below: Sequence[TextRow]) -> bool:
    """Whether each of `cells` after the first is a number that its column holds again."""
    values = [normal_form(cell) for cell in cells]
    counting = list(range(len(cells)))
    if not cells[0] or says_subject(cells[0]) or values == counting or values[1:] == counting[1:]:
        return False
    return any(isinstance(value, int) for value in values) and all(
        is_missing_mark(values[k]) or any(row.cells[k : k + 1] == [cells[k]] for row in below)
        for k in counting[1:]
    )


def _only_names(row: TextRow) -> bool:
    cells = _filled(row)
    return says_subject(cells[0]) or (
        len(set(cells)) == len(cells)
        and all(
            isinstance(value, str) and len(value) > 1 and not is_missing_mark(value)
            for value in map(normal_form, cells)
        )
    )
