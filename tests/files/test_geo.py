"""Series matrices, and downloads from a server that the test starts on loopback."""

import gzip
import http.server
import threading

import pytest

from jaxrtp import datasets
from jaxrtp._files import downloads


def series(titles, characteristics=(), probes=("1007", "1053"), first=1):
    samples = [f'"GSM{first + i}"' for i in range(len(titles))]
    lines = [
        ["!Series_title", '"A made-up series"'],
        ["!Sample_title", *(f'"{title}"' for title in titles)],
        ["!Sample_geo_accession", *samples],
        *(["!Sample_characteristics_ch1", *(f'"{c}"' for c in row)] for row in characteristics),
        ["!series_matrix_table_begin"],
        ['"ID_REF"', *samples],
        *([probe, *(str(i + j / 2) for i in range(len(titles)))] for j, probe in enumerate(probes)),
        ["!series_matrix_table_end"],
    ]
    return "".join("\t".join(line) + "\n" for line in lines).encode()


SHIFTED = [["age: 50", "grade: 4", "age: 61"], ["grade: 3", "", "grade: 4"]]
SMALL = series(["a_Scz_1", "b_Control_2", "c"], SHIFTED)


@pytest.fixture
def read(tmp_path):
    def read(content, *label, **options):
        (tmp_path / "series").write_bytes(content)
        return datasets.read_series_matrix(tmp_path / "series", *label, **options)

    return read


@pytest.mark.parametrize("content", [SMALL, gzip.compress(SMALL)], ids=["plain", "gzip"])
def test_characteristics_are_read_by_key(read, content):
    table = read(content, "Grade")
    assert list(table.y) == [3, 4, 4]
    assert list(table.ids) == ["GSM1", "GSM2", "GSM3"]
    assert table.X.to_dict("list") == {"1007": [0, 1, 2], "1053": [0.5, 1.5, 2.5]}


def test_labels_from_titles(read):
    assert list(read(SMALL, title_pattern="_(Scz|Control)_").y.fillna("")) == ["Scz", "Control", ""]


def test_faults_are_explained(read):
    with pytest.raises(ValueError, match="There are: 'age', 'grade'"):
        read(SMALL, "stage")
    with pytest.raises(ValueError, match="table is empty"):
        read(series(["a", "b"], probes=()))
    with pytest.raises(ValueError, match="not a whole series matrix"):
        read(SMALL[:-30])


def with_lines(*lines):
    added = "".join("\t".join([name, *(f'"{c}"' for c in cells)]) + "\n" for name, *cells in lines)
    return SMALL.replace(
        b"!series_matrix_table_begin", added.encode() + b"!series_matrix_table_begin"
    )


def test_channels_are_kept_apart(read):
    content = with_lines(["!Sample_characteristics_ch2", "grade: 1", "grade: 2", "pool: yes"])
    with pytest.raises(ValueError, match=r"--channel 1 .* or --channel 2 \('1', '2'\)"):
        read(content, "grade")
    assert list(read(content, "grade", channel=1).y) == [3, 4, 4]
    assert list(read(content, "grade", channel=2).y.fillna(0)) == [1, 2, 0]
    assert list(read(content, "pool").y.fillna("")) == ["", "", "yes"]


def test_a_key_that_a_sample_repeats(read):
    content = with_lines(["!Sample_characteristics_ch1", "grade: 1", "Grade: 2", "grade: 2"])
    with pytest.raises(ValueError, match=r"'grade#1' .* or 'grade#2'"):
        read(content, "grade")
    assert [list(read(content, f"grade#{i}").y) for i in (1, 2)] == [[3, 4, 4], [1, 2, 2]]


@pytest.mark.parametrize("line_end", [b"\n", b"\r\n"])
@pytest.mark.parametrize("inside", ["\r", "\r\n", "\n"])
def test_a_line_break_inside_a_cell(read, inside, line_end):
    content = with_lines(["!Sample_characteristics_ch1", "site: left|lobe", "site: b", "site: b"])
    table = read(content.replace(b"\n", line_end).replace(b"|", inside.encode()), "site")
    assert list(table.y) == ["left lobe", "b", "b"]


@pytest.mark.parametrize("null", ["null", "Null", "NULL", "nUlL"])
def test_null_is_an_empty_value(read, null):
    table = read(
        SMALL.replace(b"\t1.5", f"\t{null}".encode()).replace(
            b"grade: 3", f"grade: {null}".encode()
        ),
        "grade",
    )
    assert list(table.X["1053"].fillna(-1)) == [0.5, -1, 2.5]
    assert list(table.y.fillna(-1)) == [-1, 4, 4]


def test_raw_intensities_are_reported_and_logarithms_offered(read):
    raw = SMALL.replace(b"\t2.5", b"\t4096")
    assert "appear to be logarithms" in read(SMALL).notes[-1]
    assert "raw intensities; for logarithms give --log2" in read(raw).notes[-1]
    assert read(raw, log2=True).X.iloc[2].tolist() == [1, 12]


def test_real_series(data_folder):
    table = datasets.read_series_matrix(
        data_folder / "geo/GSE51280_series_matrix.txt.gz", "clinicalbenefit"
    )
    assert (table.X.shape, table.X.isna().sum().sum(), table.y.sum()) == ((24, 123), 29, 12)


@pytest.fixture
def server(empty_cache, monkeypatch):
    """Serves `files`. Each entry of `faults` spoils one reply."""
    release = threading.Event()

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            host.requests += 1
            fault = host.faults.pop(0) if host.faults else None
            if fault == "stall":
                release.wait(30)
            elif self.path not in host.files or fault == "busy":
                self.send_error(503 if fault else 404)
            else:
                body = host.files[self.path]
                self.send_response(200)
                if fault != "cut, no length":
                    self.send_header("Content-Length", str(len(body)))
                self.end_headers()
                self.wfile.write(body[: len(body) // 2] if fault else body)

        def log_message(self, *_):
            pass

    host = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    host.files, host.faults, host.requests = {}, [], 0
    threading.Thread(target=host.serve_forever, args=[0.01], daemon=True).start()
    monkeypatch.setenv("JAXRTP_GEO_URL", f"http://127.0.0.1:{host.server_port}")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(downloads, "_FIRST_PAUSE", 0)
    yield host
    release.set()
    host.shutdown()
    host.server_close()


def publish(server, folder, name, content):
    server.files[f"/{folder}/matrix/{name}_series_matrix.txt.gz"] = gzip.compress(content)


@pytest.mark.parametrize("fault", ["cut", "cut, no length", "busy", "stall"])
def test_a_failed_transfer_is_tried_again_and_never_cached(server, fault, tmp_path):
    publish(server, "GSEnnn/GSE12", "GSE12", SMALL)
    server.faults = [fault] * 3
    options = {"cache": tmp_path, "retries": 1, "timeout": 1}
    with pytest.raises(ConnectionError, match="in 2 attempts"):
        datasets.fetch_geo("GSE12", **options)
    assert not list(tmp_path.iterdir())
    for _ in range(2):
        assert list(datasets.fetch_geo("gse12", "grade", **options).y) == [3, 4, 4]
    assert server.requests == 4


def test_a_missing_series_and_one_with_several_platforms(server):
    with pytest.raises(FileNotFoundError, match="no series matrix for GSE99999"):
        datasets.fetch_geo("GSE99999")
    server.files["/GSE4nnn/GSE4412/matrix/"] = b'<a href="GSE4412-GPL97_series_matrix.txt.gz">'
    with pytest.raises(FileNotFoundError, match="Name one of: 'GSE4412-GPL97'"):
        datasets.fetch_geo("GSE4412")
    with pytest.raises(ValueError, match="not a GEO series"):
        datasets.fetch_geo("GSM1")


@pytest.mark.parametrize("grades", [("3", "4"), ("III", "IV")])
def test_gl85(server, grades):
    cells = [f"grade: {grades[i >= 26]}" for i in range(85)]
    publish(server, "GSE4nnn/GSE4412", "GSE4412-GPL96", series(["t"] * 85, [cells]))
    assert datasets.fetch_paper_set("GL85").y.value_counts().to_dict() == {"III": 26, "IV": 59}


def test_scz93_joins_two_series_by_probe_and_counts_are_checked(server, tmp_path):
    first = series(["a_Scz_1"] * 23 + ["a_Control_1"] * 19)
    second = ["a_Scz_1"] * 28 + ["a_Control_1"] * 23
    publish(server, "GSE21nnn/GSE21935", "GSE21935", first)
    publish(server, "GSE17nnn/GSE17612", "GSE17612", series(second, (), ("1053", "1007"), 100))
    table = datasets.fetch_paper_set("SCZ93")
    assert (table.X.shape, table.X["1007"][42], table.ids[42]) == ((93, 2), 0.5, "GSM100")
    assert "one person on both sides" in table.notes[-1]
    publish(server, "GSE17nnn/GSE17612", "GSE17612", series(second[1:]))
    with pytest.raises(ValueError, match="SCZ51 should have the classes"):
        datasets.fetch_paper_set("SCZ51", cache=tmp_path / "other")
