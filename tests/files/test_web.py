"""Web servers as they come: index pages, busy moments, proxies and mirrors."""

import base64
import itertools
import socket
from collections import Counter

import pandas as pd
import pytest

from ckt_dask.errors import InputError
from ckt_dask.files.reader import read_table
from ckt_dask.files.remote import transfers
from ckt_dask.files.remote.address import locate
from ckt_dask.files.writing.output import write_table
from tests.server import BEARER, SECRET

PAST, FUTURE = "Mon, 01 Jan 2001 00:00:00 GMT", "Fri, 01 Jan 2100 00:00:00 GMT"


def values(source):
    return sorted(read_table(source, ["x"])["x"])


def test_a_folder_gives_files_of_any_name(server, save):
    names = ["http_log", "https", "O'Brien", "a&b", "a+b", "a b", "5%", "#1", "a@b", "é", "[1]"]
    for number, name in enumerate(names):
        save(f"x\n{number}\n", f"data/{name}.csv")
    for source in ("data", "data/*.csv", "**/*.csv"):
        assert values(f"{server.url}/{source}") == list(range(len(names)))
    assert values(f"{server.url}/data/a*") == [3, 4, 5, 8]


@pytest.mark.parametrize(
    ("name", "link"),
    [
        ("O'Brien.csv", '<a href="O\'Brien.csv">'),
        ("O'Brien.csv", '<a href="O&#39;Brien.csv"><a href="./O%27Brien.csv">'),
        ("a&b.csv", "<a href='a&amp;b.csv'>"),
        ("at:noon.csv", '<a href="at:noon.csv">'),
        ("b.csv", "<A class=file\nHref = b.csv>"),
        ("b.csv", '<a href="/my%20data/b.csv">'),
        ("b.csv", '<a href="../my data/b.csv#top">'),
        ("b.csv", '<a href="//127.0.0.1/my%20data/b.csv">'),
        ("b.csv", "See https://127.0.0.1/my%20data/b.csv."),
        ("b.csv", '<a href="b.csv?download=1">'),
        ("b.csv", '<a href="b.csv?preview"><a href="b.csv">'),
        ("b.csv", '<base href="/"><a href="my data/b.csv">'),
        ("year=2020/b.csv", '<a href="year=2020">'),
        ("year=2020/b.csv", '<a href="year=2020/b.csv">'),
    ],
)
def test_each_way_to_write_a_link(name, link, server, save):
    others = ["../", "?C=N;O=D", "/other.csv", "mailto:a@b.csv", "//localhost/my%20data/c.csv"]
    page = "".join(f'<a href="{own}">' for own in ["a.csv", *others]) + '<!-- <a href="d.csv"> -->'
    save(page + link, "my data/index.html")
    save("x\n1\n", "my data/a.csv"), save("x\n2\n", f"my data/{name}")
    assert values(f"{server.url}/my data/") == [1, 2]


def test_a_link_keeps_its_own_signature(server, save):
    save(f'<a href="a.csv?token={SECRET}">', "index.html"), save("x\n1\n", "a.csv")
    server.fault = lambda request: 403 * (request.path not in ("/", f"/a.csv?token={SECRET}"))
    assert values(f"{server.url}/") == [1]


def test_an_index_that_leaves_a_doubt_says_so(server, save):
    save("x\n1\n", "a.csv")
    save('<a href="a.csv"><a rel="next" href="?page=2">', "index.html")
    with pytest.raises(InputError, match=r"has a next page.*Name the URL of each"):
        values(f"{server.url}/")
    save('<a href="a.csv?year=1"><a href="a.csv?year=2">', "index.html")
    with pytest.raises(InputError, match=r"a\.csv with several query strings"):
        values(f"{server.url}/")


@pytest.mark.parametrize("status", [429, 503])
def test_a_busy_server_is_asked_again(status, server, save, tmp_path):
    save("x\n1\n", "data/a.csv")
    turns = itertools.cycle([status, status, status, None])
    server.fault = lambda request: next(turns)
    assert values(f"{server.url}/data/") == [1]
    write_table(pd.DataFrame({"x": [2]}), f"{server.url}/out.csv")
    assert (tmp_path / "out.csv").read_text() == "x\n2\n"


@pytest.mark.parametrize(("status", "tries"), [(503, 6), (403, 1)])
def test_asking_again_has_an_end(status, tries, server):
    asked = Counter()
    server.fault = lambda request: asked.update([request.command]) or status
    with pytest.raises(OSError, match=f"HTTP {status}"):
        values(f"{server.url}/a.csv")
    assert asked == {"HEAD": 1, "GET": tries}


def test_the_proxy_variables(server, save, monkeypatch):
    save("x\n1\n", "a.csv")
    seen = set()
    server.fault = lambda request: seen.add(request.headers["Proxy-Authorization"])
    monkeypatch.delenv("no_proxy")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        nowhere = f"127.0.0.1:{closed.getsockname()[1]}"
        monkeypatch.setenv("http_proxy", server.url.replace("http://", f"ann:{SECRET}@"))
        assert values(f"http://{nowhere}/") == [1]
        assert seen == {"Basic " + base64.b64encode(f"ann:{SECRET}".encode()).decode()}

        monkeypatch.setenv("http_proxy", f"http://ann:{SECRET}@{nowhere}")
        with pytest.raises(OSError, match=r"the proxy failed.*no_proxy") as caught:
            values(f"{server.url}/a.csv")
        assert SECRET not in str(caught.value)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        assert values(f"{server.url}/a.csv") == [1]


def test_a_netrc_file_does_not_displace_a_token(server, save, monkeypatch):
    monkeypatch.setenv("NETRC", str(save("default login bob password other\n", "netrc")))
    save("x\n1\n", "a.csv")
    server.private = True
    assert values(locate(f"{server.url}/a.csv", BEARER)) == [1]


@pytest.fixture
def mirrored(server, save, small_pieces, monkeypatch):
    """A lazy table at a URL whose every answer has another ETag."""
    monkeypatch.setattr(transfers, "BLOCK_BYTES", 320)
    tags = itertools.count()
    server.headers = lambda request: {"ETag": f'"{next(tags)}"', "Last-Modified": PAST}
    save("x\n" + "1\n" * 400, "a.csv")
    return read_table(f"{server.url}/a.csv", None)


def test_mirrors_are_one_file(mirrored, server):
    assert mirrored["x"].sum().compute() == 400
    server.headers = lambda request: {"ETag": '"b"', "Last-Modified": PAST.replace("2001", "2007")}
    assert mirrored["x"].sum().compute() == 400


@pytest.mark.parametrize(("row", "date"), [(0, PAST), (399, PAST), (400, PAST), (250, FUTURE)])
def test_a_rewrite_is_no_mirror(row, date, mirrored, server, save):
    save("x\n" + "1\n" * row + "2\n" + "1\n" * (399 - row), "a.csv")
    server.headers = lambda request: {"ETag": '"new"', "Last-Modified": date}
    with pytest.raises(OSError, match="changed while it was being read"):
        mirrored.compute()
