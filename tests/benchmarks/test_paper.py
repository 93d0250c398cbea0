"""The parts of `python -m benchmarks.paper`: download, reading, tuning and verdicts."""

import gzip
import http.server
import threading
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from benchmarks.paper import __main__ as command
from benchmarks.paper import claims, data, download, race
from jadmm import theory

from ..shared import FOLDER, datasets, needs_shared

BODY = b"+1 1:1 5:1\n-1 2:1 123:1\n+1 3:1\n-1 4:1\n"
ROWS = np.arange(180.0).reshape(10, 18)
LABELS = np.arange(10) % 2


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests += 1
        if self.path == "/missing":
            return self.send_error(404)
        self.send_response(200)
        self.send_header("Content-Type", "text/html" if self.path == "/page" else "text/plain")
        if self.path == "/cut-chunk":
            self.send_header("Transfer-Encoding", "chunked")
        else:
            self.send_header("Content-Length", str(len(BODY) + 9 * (self.path == "/cut")))
        self.end_headers()
        self.wfile.write(b"ff\r\n" * (self.path == "/cut-chunk") + BODY)

    def log_message(self, *_):
        pass


@pytest.fixture(autouse=True)
def no_real_hosts(monkeypatch, tmp_path):
    monkeypatch.setattr(download, "HOMES", {})
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "*")


@pytest.fixture
def server():
    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as running:
        running.requests = 0
        running.url = f"http://127.0.0.1:{running.server_port}"
        thread = threading.Thread(target=running.serve_forever, args=(0.01,))
        thread.start()
        yield running
        running.shutdown()
        thread.join()


def test_a_file_is_downloaded_once_and_read(server):
    download.HOMES["a9a"] = f"{server.url}/whole"
    for _ in range(2):
        split = data.load("a9a", None)
    assert server.requests == 1
    assert split.title == "a9a (sample)"
    assert np.argwhere(split.train[0]).tolist() == [[0, 0], [0, 4], [1, 1], [1, 122]]
    assert split.test[1].tolist() == [1, -1]


@pytest.mark.parametrize(
    ("path", "cause"),
    [("cut", "cut off"), ("cut-chunk", "IncompleteRead"), ("missing", "404"), ("page", "web page")],
)
def test_a_failed_download_leaves_nothing_and_can_be_tried_again(server, path, cause):
    download.HOMES["a9a"] = f"{server.url}/{path}"
    with pytest.raises(download.DataError, match=f"{cause}.*--data"):
        download.fetch("a9a")
    assert not list(download.cache().iterdir())
    download.HOMES["a9a"] = f"{server.url}/whole"
    assert download.fetch("a9a").read_bytes() == BODY


def csv(*columns):
    return "\n".join(",".join(map(str, row)) for row in np.column_stack(columns)) + "\n"


@pytest.mark.parametrize("form", ["uci", "sample", "sample with a header"])
def test_each_form_of_susy_gives_the_same_rows(tmp_path, form):
    if form == "uci":
        (tmp_path / "SUSY.csv.gz").write_bytes(gzip.compress(csv(LABELS, ROWS).encode()))
    else:
        header = ",".join("abcdefghijklmnopqrst") + "\n" if "header" in form else ""
        (tmp_path / "susy_sample.csv").write_text(header + csv(np.arange(10), LABELS, ROWS))
    split = data.load("SUSY", tmp_path)
    assert (split.title, split.batch_size) == ("SUSY (sample)", 100)
    assert_array_equal(split.train[0], ROWS[:7])
    assert_array_equal(split.test[1], [1, -1, 1])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (csv(LABELS, ROWS), "20 comma-separated columns"),
        (csv(LABELS, LABELS + 1, ROWS), "labels must be 0 or 1; data row 2"),
        (csv(LABELS, LABELS, ROWS).replace("40.0", ""), "row 3 has a missing"),
        ("", "could not read"),
    ],
)
def test_a_bad_file_is_named_with_its_fault(tmp_path, text, cause):
    (tmp_path / "susy_sample.csv").write_text(text)
    with pytest.raises(download.DataError, match=cause):
        data.load("SUSY", tmp_path)


def test_the_command_names_a_missing_file(tmp_path):
    with pytest.raises(SystemExit, match="has no file a9a"):
        command.main(["--data", str(tmp_path), "--out", str(tmp_path)])


@needs_shared
@pytest.mark.parametrize("name", data.SIZES)
def test_the_splits_are_those_of_the_reference(name):
    split, (X, labels) = data.load(name, FOLDER / "data"), datasets().load(name.lower())
    is_sample = name in ("SUSY", "HIGGS")
    rows = round(0.7 * len(X)) if is_sample else len(X)
    assert split.title == name + " (sample)" * is_sample
    np.testing.assert_allclose(split.train[0], X[:rows], rtol=1e-12)
    assert_array_equal(split.train[1], labels[:rows])


def test_tuning_spends_its_budget_and_passes_over_a_diverged_run():
    spent = []

    def epoch(method, state):
        spent.append(1)
        error = abs(np.log(method.step_size / 4)) + abs(np.log(method.beta / 3e-4))
        return SimpleNamespace(
            x=np.nan if method.step_size == 1 else error, passes=state.passes + 1
        )

    task = race.Task(
        lambda *_: SimpleNamespace(passes=0),
        epoch,
        lambda x: {"objective": float(x)},
        theory.Constants(n=100, L=0.4, L_f=0.5, mu=0, a_max=1, a_min=1),
        batch_size=10,
    )
    assert race.tune("svrg", task, race.FULL) == {"step_size": 4, "beta": 3e-4}
    assert len(spent) == 10 * 10 + 3 * 20


def test_rates_are_recovered_from_exact_curves():
    epochs = np.arange(1, 101)
    assert claims.slope(3 / epochs**2) == pytest.approx(-2)
    assert claims.contraction(np.maximum(0.5**epochs, 2.0**-20), 2.0**-20) == pytest.approx(0.5)


def test_curves_rank_by_gap_then_by_passes_and_a_diverged_one_is_last():
    gaps = [[1e-9, 1e-9, 1e-9], [1, 1e-9, 1e-9], [1, 1, 1e-3], [1e-5, 1, np.nan]]
    found = [claims.standing({"gap": gap, "passes": [1, 2, 3]}, 1e-9, "passes", 3) for gap in gaps]
    assert found[0] < found[1] < found[2] < found[3]


@pytest.mark.parametrize(
    ("a", "b", "verdict"),
    [(True, True, "holds"), (False, True, "holds only under a condition: b"), (0, 0, "fails")],
)
def test_a_verdict_follows_from_its_checks(a, b, verdict):
    assert claims.Claim("", "", {"a": a, "b": b}, "").verdict == verdict


def test_only_the_marked_part_of_the_page_is_rewritten():
    page = f"above\n{claims.BEGIN}\nold\n{claims.END}\nbelow\n"
    assert claims.with_generated(page, "new\n") == page.replace("old", "new")
    assert "new" in claims.with_generated(command.PAGE.read_text("utf-8"), "new\n")
    with pytest.raises(ValueError, match="needs the line"):
        claims.with_generated("above", "new\n")
