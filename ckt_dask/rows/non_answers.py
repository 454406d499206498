"""Tell a survey's non-answers, such as "Don't know" and "Refused", from the steps of its scale.

A non-answer is read as a missing value, with no question asked. So a label is one only if nothing
in it, or in the scale around it, makes it an answer.
"""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from functools import lru_cache

import pandas as pd

# What a file says that each code stands for.
Labels = Mapping[float, str]

# The patterns are for a label or a part of one, in lower case and without accents, digits or
# punctuation. Someone who is undecided may be halfway between no and yes.
_UNDECIDED_PHRASES = (
    r"(i |r |respondent )?((do|does|did|can?|could) ?no?t|unable to) "
    r"(know|say|choose|tell|remember|recall|decide)\b.*",
    r"no opinion|not sure( .*)?|unsure|(hard|difficult) to (say|answer)",
    # German, Dutch and the Nordic languages
    r"(ich )?wei(ss|s) (ich |es )?nicht|keine meinung|kann ich nicht (sagen|beurteilen)",
    r"weet (het |ik )?niet|geen mening|ve[td] (ikke|inte|ej)|(en|ei) osaa sanoa",
    # French, Spanish, Portuguese, Italian and Romanian
    r"(je )?ne sai[st] pas|(sans |pas d ?)opinion|no (lo )?(sabe|se|recuerda)( no \w+)?",
    r"nao (sabe|sei)( nao \w+)?|non (so|sa|saprei)( non \w+)?|nu (stiu|stie)",
    # Polish, Czech, Slovak, Hungarian, Turkish, Greek and Russian
    r"nie wiem|trudno powiedziec|nevi(m|em)?|nem (tudja|tudom)|bilmiyor(um)?|fikrim? yok",
    r"δεν (ξερω|γνωριζω)|не знаю|затрудня\w+ ответить",
    # Japanese and Chinese
    r"わからない|分からない|不知道|不清楚",
)
_WITHHELD_PHRASES = (
    r"(i |r |respondent )?((do|does|did|can?|could) ?no?t|unable to) "
    r"((want|wish) to (say|tell|answer|disclose|respond)|answer|respond|apply|understand)\b.*",
    r"(r |respondent )?(refus(ed|al|es?)|declined?)( to \w+| answer)?",
    r"(i )?(would |d |id )?(prefers?|preferred|rather|chose|choose) not( to)? "
    r"(say|answer|respond|disclose|state|tell|specify|reply|share)",
    r"no (answer|response|reply|data|information)|(item )?non ?(response|answer)|unanswered",
    r"(item )?not (applicable|answered|asked|ascertained|available|stated|known|reported"
    r"|recorded|specified|in universe)( .*)?",
    r"(system |item )?missing( (data|values?|by .*))?|inap(plicable)?( .*)?|unknown",
    r"(valid |legitimate |legit )?skip(ped)?( on .*)?",
    r"keine (angaben?|antwort)|(\w+ )?verweigert|nicht (erhoben|gefragt)|fehlend(er wert)?",
    r"geen (antwoord|opgave)|weiger(ing|t)|wil (ik )?niet zeggen|niet van toepassing",
    r"vil ikke svare|(ej|inget) svar|u[bo]esvar[te]+|uoplyst|ei vastausta",
    r"ne se prononce pas|refuse?( de repondre)?|non (reponse|concerne)|(sans|pas de) reponse",
    r"sans objet|sin (respuesta|datos?)|prefiero no \w+|rechaz[ao]",
    r"no (contesta|responde|aplica|procede)( no \w+)?",
    r"nao (responde|respondeu|se aplica)( nao \w+)?|recus(a|ou)|sem resposta",
    r"non (risponde|indica|applicabile)( non \w+)?|rifiut[ao]|nessuna risposta|nu raspunde?",
    r"nie dotyczy|(odmowa|brak) odpowiedzi|odmowa|bez odpovedi|nem valaszol\w*|cevap yok",
    r"δεν απαντω|отказ( от ответа)?|нет ответа",
    r"無回答|非該当|拒[绝絕]回答|不[适適]用",
)
_UNDECIDED = re.compile("|".join(_UNDECIDED_PHRASES))
_WITHHELD = re.compile("|".join(_WITHHELD_PHRASES))
_PLAIN_INITIALS = re.compile(r"((d ?k|k ?a|n ?a|nap|iap|niu|nspp?|ns nc)( |$))+(nr|ref|rf)?")
# Among other abbreviations these are as likely to be "no change", "no response" or "reference".
_DOUBTFUL_INITIALS = re.compile(r"((n ?[crs]|ref|rf|eos)( |$))+")
_PARTS = re.compile(r"[/,;:()\[\]]| - | or ")
# Words that make a label an answer, as in "None / not applicable" and "Don't know him well".
_ANSWER = re.compile(
    r"(neither|neutral)\b.*|.* (at all|much|well)|no|yes|none|never|nothing|zero|maybe|undecided"
)
# Phrases that are steps of a scale whose other labels have these words.
_STEPS = {
    r"declined?": r"\b(improved?|increased|approved|accepted)\b",
    r"refused": r"\b(approved|accepted|granted)\b",
    r"no response": r"\b(partial|weak|improved|response)\b",
    r"not sure|unsure": r"\bsure\b",
    r".*\bappl(y|icable)\b.*": r"\bappl(y|ies|icable)\b",
    r".*\bunderstand\b.*": r"\bunderstand\b",
    r"not available": r"\bavailable\b",
    r"not known|unknown": r"\bknown\b",
    r"missing": r"\b(present|intact)\b",
}


def suspected_labels(labels: Sequence[str]) -> set[str]:
    """Return those of a scale's labels, given in its order, that give no answer."""
    suspects = {label for label in labels if is_non_answer(label)}
    if _are_abbreviations(labels):
        # Among the codes of countries, DK is Denmark. After those of a scale, it is not.
        last_answer = max((i for i, own in enumerate(labels) if own not in suspects), default=0)
        suspects -= {label for label in labels[:last_answer] if _is_abbreviation(label)}
    else:
        suspects |= {label for label in labels if _are_initials(label, _DOUBTFUL_INITIALS)}
    answers = [label for label in labels if label not in suspects]
    return {label for label in suspects if not _is_step(label, labels, answers)}


@lru_cache(maxsize=4096)
def is_non_answer(label: str) -> bool:
    """Whether a label by itself gives no answer, as "8. Don't know / refused" does."""
    parts = _parts(label)
    if any(map(_ANSWER.fullmatch, parts)):
        return False
    if any(_UNDECIDED.fullmatch(part) or _WITHHELD.fullmatch(part) for part in parts):
        return True
    return _are_initials(label, _PLAIN_INITIALS)


def without_non_answers(column: pd.Series) -> pd.Series:
    """Make the non-answers among ordered categories missing. The others keep their codes."""
    categories = column.cat.categories
    suspects = suspected_labels([str(category) for category in categories])
    if not suspects:
        return column
    return column.mask(column.isin([own for own in categories if str(own) in suspects]))


def _is_step(label: str, labels: Sequence[str], answers: Sequence[str]) -> bool:
    """Whether the `answers` around a suspect make it one of them."""
    words = _words(label)
    context = " ".join(map(_words, answers))
    if any(re.fullmatch(own, words) and re.search(other, context) for own, other in _STEPS.items()):
        return True
    if any(map(_WITHHELD.fullmatch, _parts(label))) or not _is_undecided(label):
        return False
    n_before = len(set(labels[: labels.index(label)]).intersection(answers))
    return 0 < n_before == len(answers) - n_before


def _is_undecided(label: str) -> bool:
    return any(map(_UNDECIDED.fullmatch, _parts(label)))


def _are_abbreviations(labels: Sequence[str]) -> bool:
    return 2 * sum(map(_is_abbreviation, labels)) > len(labels)


def _is_abbreviation(label: str) -> bool:
    return len(label) <= 3 and label.isupper()


def _are_initials(label: str, pattern: re.Pattern[str]) -> bool:
    """A code may come before them, as in "8. DK". With a number after, NC-17 is a name."""
    return not re.search(r"[A-Za-z][-:]?\d", label) and bool(pattern.fullmatch(_words(label)))


def _parts(label: str) -> list[str]:
    """The whole label, and then each of its alternatives and asides."""
    return [_words(part) for part in (label, *_PARTS.split(label))]


def _words(label: str) -> str:
    letters = unicodedata.normalize("NFKD", re.sub("['`\u00b4\u2018\u2019]", "", label.casefold()))
    bare = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return " ".join(re.findall(r"[^\W\d_]+", bare))
