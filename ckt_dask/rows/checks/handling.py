"""What a fit did about its rows without being told to, for the summary."""

from dataclasses import dataclass

# Columns' names, each with a number of rows.
ByColumn = tuple[tuple[str, int], ...]


@dataclass(frozen=True)
class Handling:
    """Every field is empty for a table that was taken as it came.

    Attributes
    ----------
    dropped : the missing values of each column whose gaps dropped their rows.
    kept : those of each covariate that hardly matters, whose rows stayed.
    diluted : for each of those that is given, the standard error of the effect on tau that its
        filled rows may hide.
    copies : the columns in which rows are copies of each other. Such rows form the groups.
    identifiers : the numeric columns to adjust for whose values got effects of their own.
    clock : the order that was taken as the time, in words.
    of_units : a covariate that belongs to a survey's units, whose rows therefore never pair.
    case : for an AUC, which rows are the cases, in words.
    """

    dropped: ByColumn = ()
    kept: ByColumn = ()
    diluted: tuple[tuple[str, float], ...] = ()
    copies: tuple[str, ...] = ()
    identifiers: tuple[str, ...] = ()
    clock: str = ""
    of_units: str = ""
    case: str = ""


AS_THEY_CAME = Handling()
