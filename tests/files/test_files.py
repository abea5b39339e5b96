import json
import os
import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import semiq as sq
from semiq._files._read import tomllib

SAVED = sorted((Path(__file__).parent.parent / "format_1").glob("*.toml"))
TYPED = """\
model = "infinite_server"
arrival_rate = [1, 4]
service = { law = "exponential", mean = 2 }

[environment]
states = ["calm", "café"]
transitions = [[0.25, 0.75], [1, 0]]
sojourn = { law = "hyperexponential", probs = [0.5, 0.5], rates = [1, 2] }
"""
SOJOURN = sq.HyperExponential([0.5, 0.5], [1, 2])
ENVIRONMENT = sq.Environment([[0.25, 0.75], [1, 0]], SOJOURN, ["calm", "café"])
QUEUE = sq.InfiniteServerQueue(ENVIRONMENT, [1, 4], sq.Exponential(mean=2))


def load(tmp_path, content):
    path = tmp_path / "model.toml"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return sq.load(path)


@pytest.mark.parametrize("path", SAVED, ids=lambda path: path.stem)
def test_format_1_still_opens_whole(path, tmp_path):
    """These files were written by the first release. They must never be edited."""
    model, kept = sq.load(path), json.loads(path.with_suffix(".json").read_text("utf-8"))
    assert model.to_dict() == kept == sq.load(path.with_suffix(".json")).to_dict()
    assert pickle.loads(pickle.dumps(model)) == model
    for name in ("again.toml", "again.json"):
        model.save(tmp_path / name)
        assert sq.load(tmp_path / name) == model


def test_format_1_has_every_family():
    families = {getattr(sq, name) for name in sq.__all__}
    families = {kind for kind in families if isinstance(kind, type) and issubclass(kind, sq.Model)}
    assert {type(sq.load(path)) for path in SAVED} == families - {sq.Model}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_newlines(tmp_path, encoding, newline):
    for text in (TYPED, json.dumps(QUEUE.to_dict(), indent=1, ensure_ascii=False)):
        assert load(tmp_path, text.replace("\n", newline).encode(encoding)) == QUEUE


@pytest.mark.parametrize(
    ("plain", "typed"),
    [
        ('"exponential"', '"Exponential"'),
        ('"hyperexponential"', '" Hyper-Exponential "'),
        ('"infinite_server"', '"InfiniteServerQueue"'),
        ("0.25, 0.75", '"1/4", "3 / 4"'),
        ("mean = 2", 'Mean = "2"'),
        ("arrival_rate", "format = 1\narrival_rate"),
    ],
)
def test_spellings_that_mean_the_same(tmp_path, plain, typed):
    assert load(tmp_path, TYPED.replace(plain, typed)) == QUEUE


@pytest.mark.parametrize(
    ("plain", "typed", "message"),
    [
        ("arrival_rate", "arival_rate", "unknown key 'arival_rate'; did you mean 'arrival_rate'"),
        ('"exponential"', '"exponental"', "service: there is no law.*'exponential'"),
        ("rates = [1, 2]", "rates = [1, -2]", r"environment.sojourn: rates\[1\] must be positive"),
        ("mean = 2", 'mean = "__import__(1)"', "needs a number"),
        ("mean = 2", 'mean = "2,5"', "needs a number"),
        ("[1, 4]", "[1, true]", r"arrival_rate\[1\] is true"),
        ("0.25, 0.75", "1/4, 3/4", "line 7.*a fraction needs quotes"),
        ('"calm"', "“calm”", "curly quotes"),
        ('model = "infinite_server"', "", "missing 'model'"),
        ('law = "exponential", ', "", "missing 'law'"),
        ("arrival_rate", "format = 3\narrival_rate", "upgrade semiq"),
        ("[1, 4]", "[" * 50 + "]" * 50, "nesting"),
        ("[1, 4]", "[" * 5000 + "]" * 5000, "nest"),
        ("transitions", "generator = [[0]]\ntransitions", "either generator, or"),
    ],
)
def test_mistakes_name_their_place_and_cause(tmp_path, plain, typed, message):
    with pytest.raises(sq.ModelError, match=f"model.toml: .*{message}"):
        load(tmp_path, TYPED.replace(plain, typed))


def test_legacy_code_pages_and_repeated_keys_are_refused(tmp_path):
    with pytest.raises(sq.ModelError, match="line 6 is not UTF-8"):
        load(tmp_path, TYPED.encode("cp1252"))
    with pytest.raises(sq.ModelError, match="given twice"):
        load(tmp_path, '{"model": "claims", "model": "resequencing"}')


def measured(tmp_path, data):
    (tmp_path / "times.csv").write_bytes(data)
    law = '"empirical", file = "times.csv", column = "time"'
    return load(tmp_path, TYPED.replace('"exponential", mean = 2', law)).service


@pytest.mark.parametrize(
    "data",
    [
        b"id,time\n1,1.5\n2,3\n",
        b"Export of May\r\n\r\nid; Time \r\n1;1,5\r\n;\r\n2;3\r\n",
        "time\tnote\n1.5\té\n3\t\n".encode("utf-16"),
        b"time\n1,5\n3\n",
    ],
)
def test_samples_are_read_from_beside_the_model(tmp_path, data):
    assert measured(tmp_path, data) == sq.Empirical([1.5, 3])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"id,times\n1,2\n", "did you mean 'times'"),
        (b"id,time\n1,2\n2,\n", "line 3"),
        (b"id,time\n1,2,5\n", "more fields"),
        (b'id,time\n1,"1,250"\n', "thousands or decimals"),
        (b"id,time\n", "list of numbers"),
    ],
)
def test_bad_samples_are_never_skipped(tmp_path, data, message):
    with pytest.raises(sq.ModelError, match=message):
        measured(tmp_path, data)


def test_awkward_names_and_numbers_survive_saving(tmp_path):
    env = sq.Environment([[1 / 3, 2 / 3], [0.1, 0.9]], stats.invgauss(0.5), ['a "b"\\\n', "\x7f😀"])
    queue = sq.InfiniteServerQueue(env, [1e-300, 1e300], sq.Empirical(np.arange(999) / 7))
    for name in ("model.toml", "model.json"):
        queue.save(tmp_path / name)
        assert sq.load(tmp_path / name) == queue


UNBOUNDED = sq.AutoregressiveQueue(
    [[1]], increment=stats.truncnorm(-np.inf, np.inf, loc=-1), retention=0.5, states=["Infinity"]
)


def test_infinite_parameters_are_saved_as_valid_toml_and_json(tmp_path):
    for name, parse in [
        ("model.toml", tomllib.loads),
        ("model.json", lambda text: json.loads(text, parse_constant=pytest.fail)),
    ]:
        UNBOUNDED.save(tmp_path / name)
        saved = parse((tmp_path / name).read_text())["increment"]["parameters"]
        assert (float(saved["a"]), float(saved["b"])) == (-np.inf, np.inf)
        assert sq.load(tmp_path / name) == UNBOUNDED


FIRST_TOML = """\
format = 1
model = "autoregressive"
transitions = [[1.0]]
retention = 0.5
states = ["Infinity"]

[increment]
law = "scipy"
name = "truncnorm"
parameters = { loc = -1.0, scale = 1.0, a = -Infinity, b = Infinity }
"""


def test_the_bare_infinity_of_the_first_release_still_opens(tmp_path):
    assert load(tmp_path, FIRST_TOML) == UNBOUNDED
    assert load(tmp_path, json.dumps(UNBOUNDED.to_dict(), indent=1)) == UNBOUNDED


@pytest.mark.parametrize("name", ['"\\" = Infinity"', "'b = Infinity'", '"""\nb = "Infinity""""'])
def test_infinity_inside_text_stays_text(tmp_path, name):
    text = "# it's a comment\n" + FIRST_TOML.replace('"Infinity"', name)
    assert load(tmp_path, text).to_dict()["states"] == [tomllib.loads(f"x = {name}")["x"]]


@pytest.mark.parametrize(
    ("name", "parameters", "message"),
    [
        ("truncnorm", {"a": 0, "b": "nan"}, "b must be finite"),
        ("truncnorm", {"a": 0, "b": 1, "scale": "inf"}, "scale must be finite"),
        ("truncnorm", {"a": 0, "b": "-inf"}, "invalid parameters"),
        ("poisson", {"mu": "inf"}, "mu must be finite"),
    ],
)
def test_infinity_is_refused_where_it_means_nothing(name, parameters, message):
    law = {"law": "scipy", "name": name, "parameters": parameters}
    with pytest.raises(sq.ModelError, match=message):
        sq.from_dict({**QUEUE.to_dict(), "service": law})


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "model.toml"
    QUEUE.save(path)

    def disk_full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match=r"model\.toml"):
        QUEUE.replace(speed=2).save(path)
    with pytest.raises(sq.ModelError, match=r"\.toml or \.json"):
        QUEUE.save(tmp_path / "model.yaml")
    assert list(tmp_path.iterdir()) == [path]
    assert sq.load(path) == QUEUE
