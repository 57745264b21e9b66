import functools
import hashlib
import http.server
import threading

import numpy as np
import pytest

import nbmf_zoo as nz
from nbmf_zoo.datasets import _files

CONTENT = b"some bytes"
SHAPES = {
    "animals": (50, 85),
    "parliament": (130, 130),
    "paleo": (253, 902),
    "lastfm": (1226, 285),
    "unvotes": (200, 5429),
    "unvotes_coldwar": (100, 3638),
    "mnistbinary": (60_000, 784),
    "senate": (459, 202),
    "eeg": (6336, 256),
    "ionosphere": (351, 34),
    "nutrimouse": (40, 141),
    "nutrimouse_lipids": (40, 21),
    "cll_drugs": (200, 310),
    "cll_mutations": (200, 69),
    "nips": (29, 11_463),
    "lastfm_monthly": (53, 7017),
    "icews": (365, 1000),
    "newsgroups": (11_314, 5000),
    "reuters": (9603, 11_336),
    "pbmc_facs": (3774, 16_791),
    "breast21": (21, 96),
    "mixtures": (340, 500),
    "mite": (70, 35),
    "lung38": (38, 96),
    "gadarian": (341, 459),
    "poliblog5k": (5000, 2632),
    "air": (418, 12),
}


def test_digits_need_no_file():
    digits = nz.datasets.load("digits")
    assert digits.shape == (1797, 64)
    np.testing.assert_array_equal(digits, np.asarray(nz.datasets.load("digits", binary=False)) >= 8)
    assert nz.datasets.row_info("digits")["digit"].nunique() == 10


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (SHAPES[n][0] > 2000)) for n in SHAPES]
)
def test_the_real_sets_have_their_shapes(real_data, name):
    assert real_data(name).shape == SHAPES[name]


def test_labels_are_decoded_and_parties_matched(real_data):
    assert real_data("paleo").columns[0] == "Dorn Dürkheim"
    assert nz.datasets.row_info("parliament").loc["jordialapreso", "party"] == "JuntsxCat"


def test_the_senate_has_a_group_per_voter(real_data):
    votes, columns = real_data("senate").to_frame(), nz.datasets.column_info("senate")
    assert columns.groupby("party")["group"].nunique().to_dict() == {
        "Democrat": 48,
        "Independent": 1,
        "Outcome": 1,
        "Republican": 51,
    }
    # The first roll call was agreed to by 51 votes to 46.
    assert votes.loc[1].groupby(columns["vote"]).sum().to_dict() == {"yea": 52, "nay": 46}
    assert real_data("senate", rows="voters").shape == (101, 918)


@pytest.mark.slow
def test_the_reuters_test_set_is_modaptes(real_data):
    assert real_data("reuters", split="test").shape == (3299, 11_336)
    topics = nz.datasets.row_info("reuters", split="test")["topics"]
    assert topics.map(lambda names: "earn" in names).sum() == 1087


def test_unknown_names_and_options_are_explained():
    with pytest.raises(ValueError, match="Choose from: digits, animals"):
        nz.datasets.load("digit")
    with pytest.raises(TypeError, match="no option 'split'"):
        nz.datasets.load("digits", split="test")


@pytest.fixture
def served(tmp_path, monkeypatch):
    """The file that a server on the loopback address offers as `set/file`."""
    source = {"origin": "origin", "sha256": hashlib.sha256(CONTENT).hexdigest()}
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        monkeypatch.setattr(_files, "sources", lambda: {"set/file": source})
        monkeypatch.setenv("NBMF_ZOO_MIRROR", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("NBMF_ZOO_CACHE", str(tmp_path / "cache"))
        monkeypatch.setenv("NBMF_ZOO_DATA", str(tmp_path / "local"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        yield tmp_path / "origin"
        server.shutdown()
        thread.join()


def test_a_file_is_downloaded_once(served):
    served.write_bytes(CONTENT)
    assert _files.locate("set/file").read_bytes() == CONTENT
    served.unlink()
    assert _files.locate("set/file").read_bytes() == CONTENT


def test_a_failed_or_wrong_download_is_explained_and_not_kept(served):
    with pytest.raises(OSError, match=r"404.*set NBMF_ZOO_DATA"):
        _files.locate("set/file")
    served.write_bytes(b"other bytes")
    with pytest.raises(OSError, match="checksum differs"):
        _files.locate("set/file")
    assert not list((served.parent / "cache" / "set").iterdir())


def test_a_local_file_is_preferred_and_verified(served):
    local = served.parent / "local" / "set" / "file"
    local.parent.mkdir(parents=True)
    local.write_bytes(CONTENT)
    assert _files.locate("set/file") == local
    local.write_bytes(b"other bytes")
    with pytest.raises(OSError, match="checksum differs"):
        _files.locate("set/file")
