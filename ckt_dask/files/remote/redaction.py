"""Show a URL without its user, password, query string or fragment."""

import re

HIDDEN = "***"
_NEXT_LINK = re.compile(r"::(?=[A-Za-z][\w+.-]*(?:://|::))")
_URL_IN_TEXT = re.compile(r"[A-Za-z][\w+.-]+://\S*[^\s'\".,:;)]")


def links_of(url: str) -> list[str]:
    """Split a chain such as ``zip://a.csv::s3://bucket/a.zip``."""
    return _NEXT_LINK.split(url)


def shown(url: str) -> str:
    return "::".join(map(_shown_link, links_of(url)))


def without_credentials(text: str) -> str:
    """Return any text with each URL in it as `shown` gives it."""
    return _URL_IN_TEXT.sub(lambda match: shown(match[0]), text)


def has_loose_password(link: str) -> bool:
    """Whether a password holds a bare /, ? or #, so that a part of it would pass for the host."""
    rest = link.partition("://")[2]
    authority = re.split("[/?#]", rest)[0]
    host = re.sub(r"\[.*\]", "", authority.rpartition("@")[2])
    return "@" in rest[len(authority) :] and bool(re.search(r":(?!\d+$)", host))


def _shown_link(link: str) -> str:
    scheme, joint, rest = link.partition("://")
    if not joint:
        return link
    # In other stores, ? is a pattern's wildcard and # is a letter.
    is_web = scheme.strip().lower().startswith("http")
    place = re.split(r"[?#]" if is_web else r"\?(?=[\w.-]+=)", rest)[0]
    authority = place.partition("/")[0]
    if has_loose_password(link) or ("@" in authority and "@" in rest[len(place) :]):
        return f"{scheme}://{HIDDEN}"
    may_have_user = "@" in authority or ":" in authority
    return f"{scheme}://{place.rpartition('@')[2] if may_have_user else place}"
