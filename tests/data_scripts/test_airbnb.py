import gzip
import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pandas as pd
import pytest

from data_scripts import airbnb
from data_scripts.command import DataError
from data_scripts.download import local_copy

AMENITIES = [["TV", "Hot water"], ["Hot water kettle", "Cable TV", "Pots, pans"], [], ["Hot water"]]
HOSTS = ["007", "7", "7", "900719925474099312"]


def as_braces(names):
    return "{" + ",".join(f'"{name}"' if " " in name else name for name in names) + "}"


def listings(amenities=AMENITIES, write=json.dumps, **changes):
    columns = {
        "id": [1, 2, 3, 4],
        "description": ["Has hot water,\nalways", "", "", ""],
        "last_scraped": "2021-07-14",
        "host_id": HOSTS,
        "host_since": ["2021-07-04", "2020-07-14", "", "2021-07-14"],
        "host_response_rate": ["89%", "N/A", "100%", ""],
        "host_is_superhost": ["t", "f", "", "f"],
        "latitude": [22.1, 22.2, 22.3, 22.4],
        "longitude": [114.125, 114.225, 114.325, 114.425],
        "room_type": ["Private room", "=1+1", "Private room", ""],
        "bathrooms": ["", "", "3", ""],
        "bathrooms_text": ["1.5 shared baths", "Half-bath", "", ""],
        "amenities": [write(names) for names in amenities],
        "price": ["$1,309.00", "$40.00", "$0.00", ""],
    }
    return pd.DataFrame(columns | changes).to_csv(index=False).encode()


@pytest.fixture
def output(tmp_path):
    return tmp_path / "prepared.csv"


@pytest.fixture
def prepare(tmp_path, output):
    def save_and_prepare(content, *options):
        (tmp_path / "listings").write_bytes(content)
        return airbnb.main([str(tmp_path / "listings"), str(output), *options])

    return save_and_prepare


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("write", [json.dumps, as_braces])
def test_both_editions_give_the_same_listings(prepare, output, write, pack):
    assert prepare(pack(listings(write=write))) == 0
    data = airbnb.load(output)
    assert data.y.tolist() == [1, 0, 0, 1]
    assert data.hosts.tolist() == HOSTS
    assert data.coords[0].tolist() == [114.125, 22.1]
    expected = {
        "price": [1309, 40, np.nan, np.nan],
        "host_response_rate": [0.89, np.nan, 1, np.nan],
        "host_is_superhost": [1, 0, np.nan, 0],
        "bathrooms": [1.5, 0.5, 3, np.nan],
        "days_as_host": [10, 365, np.nan, 0],
        "other_amenities": [1, 2, 0, 0],
        "amenity_tv": [1, 0, 0, 0],
        "amenity_cable_tv": [0, 1, 0, 0],
        "amenity_pots_pans": [0, 1, 0, 0],
        "room_type_private_room": [1, 0, 1, 0],
        "room_type_1_1": [0, 1, 0, 0],
    }
    pd.testing.assert_frame_equal(data.X, pd.DataFrame(expected, dtype=float), check_like=True)


@pytest.mark.parametrize(
    ("target", "relative"), [("Hot water", "Hot water kettle"), ("Cable TV", "TV"), ("TV", "HDTV")]
)
def test_features_do_not_depend_on_the_target(prepare, output, target, relative):
    features = []
    for y in ([1, 0, 0, 1], [0, 1, 0, 0]):
        others = [["Iron"], ["Iron", "Gym"], [], ["Gym"]]
        amenities = [names + [target, relative] * has for names, has in zip(others, y, strict=True)]
        assert prepare(listings(amenities), "--amenity", target.upper()) == 0
        assert airbnb.load(output).y.tolist() == y
        features.append(airbnb.load(output).X)
    pd.testing.assert_frame_equal(*features)


def test_unusable_and_repeated_listings_are_counted(prepare, output, capsys):
    content = listings(latitude=[22.1, 22.2, None, 22.4]).replace(b'"[""Hot water""]"', b"")
    assert prepare(content + content.splitlines(keepends=True)[3]) == 0
    assert airbnb.load(output).hosts.tolist() == HOSTS[:2]
    report = capsys.readouterr().out
    for reason in ("no amenities cell: 1", "no coordinates or host: 1", "an earlier one: 1"):
        assert reason in report


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (listings(), ["--amenity", "Hot watre"], "some have: hot water"),
        (listings([["Hot water"]] * 4), [], "every listing has"),
        (listings(write=" ".join), [], "line 2: amenities must be like"),
        (listings(latitude=114.1), [], "latitude 114.1 is not within"),
        (listings(host_since="04/07/2021"), [], "'04/07/2021' is not a date"),
        (listings(price="ask"), [], "'ask' is not a number"),
        (b"id,price\n1,2\n", [], "detailed listings.csv.gz"),
    ],
)
def test_a_failed_run_says_why_and_keeps_the_output(
    prepare, output, capsys, content, options, message
):
    output.write_text("earlier")
    assert prepare(content, *options) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert output.read_text() == "earlier"


def test_the_source_is_neither_overwritten_nor_loaded_as_prepared(output):
    output.write_bytes(listings())
    assert airbnb.main([str(output), str(output)]) == 1
    assert output.read_bytes() == listings()
    with pytest.raises(DataError, match="is not a file that"):
        airbnb.load(output)


class Publisher(BaseHTTPRequestHandler):
    def do_GET(self):
        body = gzip.compress(listings())
        self.send_response({"/z%C3%BCrich": 200, "/cut": 200}.get(self.path, 403))
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body[:-20] if self.path == "/cut" else body)

    def log_message(self, *_):
        pass


@pytest.fixture
def url(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Publisher) as server:
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()
        thread.join()


def test_a_link_is_fetched(url, output):
    assert airbnb.main([f"{url}/zürich", str(output)]) == 0
    assert airbnb.load(output).y.tolist() == [1, 0, 0, 1]


@pytest.mark.parametrize(("path", "message"), [("/old", "403"), ("/cut", "bytes arrived")])
def test_a_failed_download_says_what_to_do(url, output, capsys, path, message):
    assert airbnb.main([url + path, str(output)]) == 1
    error = capsys.readouterr().err
    assert message in error
    assert "save it with a browser" in error
    assert not output.exists()


def test_a_download_is_bounded(url):
    with pytest.raises(DataError, match="over 10 bytes"), local_copy(f"{url}/zürich", max_bytes=10):
        pass
