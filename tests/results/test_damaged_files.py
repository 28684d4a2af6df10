"""Whatever a file holds, loading it gives a fit that works or a FixestError."""

import contextlib
import copy
import io
import json
import random
import zipfile
from pathlib import Path

import polars as pl
import pytest

import fixest_pl as fx

pytestmark = pytest.mark.filterwarnings("ignore")

DATA = Path(__file__).parent.parent / "data"
FIXTURE = DATA / "fits_version_1.zip"
ODD = [
    *(None, True, -1, 0, 3, 2**70, 1e308, -0.5, "", "x1", "\ud800", "Object", "sunab"),
    *([], [[]], [None], {}, {"$": "float", "value": "nan"}, {"$": "date", "value": 1}),
]


@pytest.fixture
def members():
    with zipfile.ZipFile(FIXTURE) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


@pytest.fixture
def new(panel, rollout):
    return panel.head(5).hstack(rollout.head(5)["unit", "cohort"])


def written(path, members, compression=zipfile.ZIP_STORED):
    with zipfile.ZipFile(path, "w", compression) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


def with_manifest(members, manifest):
    return {**members, "manifest.json": json.dumps(manifest)}


def exercise(path, new):
    try:
        fits = fx.load(path)
    except fx.FixestError:
        return False
    for fit in fits if isinstance(fits, fx.Fits) else [fits]:
        uses = [repr, fx.etable, fx.aggregate, fx.Fit.glance, fx.Fit.fixef, fx.Fit.sigma]
        for use in [*uses, lambda own: own.predict(new), lambda own: own.with_vcov("iid")]:
            with contextlib.suppress(fx.FixestError):
                str(use(fit))
    return True


def places(value, path=()):
    yield path
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(min(len(value), 2)):
            yield from places(value[key], (*path, key))


def changed(members, place, path, value):
    """One of the fits alone, with `value` at `path`; `...` removes what is there."""
    manifest = json.loads(members["manifest.json"])
    manifest["fits"] = [parent] = [manifest["fits"][place]]
    for key in path[:-1]:
        parent = parent[key]
    if value is ...:
        del parent[path[-1]]
    else:
        parent[path[-1]] = copy.deepcopy(value)
    return with_manifest(members, manifest)


def damage_manifest(members, chance):
    fits = json.loads(members["manifest.json"])["fits"]
    place = chance.randrange(len(fits))
    return place, chance.choice(list(places(fits[place]))[1:]), chance.choice([*ODD, ...])


def damage_bytes(content, chance):
    content = bytearray(content)
    for _ in range(chance.choice([1, 1, 4])):
        content[chance.randrange(len(content))] = chance.choice(
            [0, 127, 255, chance.randrange(256)]
        )
    return bytes(content)


def test_odd_manifests(members, new, tmp_path):
    chance = random.Random(0)
    files = (changed(members, *damage_manifest(members, chance)) for _ in range(40))
    loaded = [exercise(written(tmp_path / "fit.zip", own), new) for own in files]
    assert 0 < sum(loaded) < len(loaded)


@pytest.mark.parametrize(
    ("place", "path", "value"),
    [
        (3, ("description", "coefficients", 1, "parts", 1), ...),
        (3, ("description", "coefficients", 1, "parts", 0, "level"), None),
        (1, ("statistics", "ivf1"), 3),
        (2, ("family",), None),
        (0, ("predictor", "design", "terms", 0, "places"), [999]),
        (0, ("predictor", "design", "learned"), {}),
        (0, ("variance", "label"), "\ud800"),
    ],
)
def test_inconsistent_fields_are_refused_at_once(members, tmp_path, place, path, value):
    with pytest.raises(fx.FixestError, match="damaged"):
        fx.load(written(tmp_path / "fit.zip", changed(members, place, path, value)))


def test_odd_tables(members, new, tmp_path):
    chance, loaded = random.Random(0), []
    for name in chance.sample([name for name in members if name != "manifest.json"], 10):
        own = {**members, name: damage_bytes(members[name], chance)}
        loaded.append(exercise(written(tmp_path / "fit.zip", own), new))
    assert not all(loaded)


def test_accidents_never_change_a_result(tmp_path):
    chance, content, path = random.Random(0), FIXTURE.read_bytes(), tmp_path / "fit.zip"
    expected = fx.load(FIXTURE).tidy()
    for _ in range(15):
        path.write_bytes(damage_bytes(content, chance))
        with contextlib.suppress(fx.FixestError):
            assert fx.load(path).tidy().equals(expected)
    for broken in (b"", b"y,x\n1,2\n", content[:-30], content[: len(content) // 2]):
        path.write_bytes(broken)
        with pytest.raises(fx.FixestError, match="damaged, or is not a saved fit"):
            fx.load(path)
    with pytest.raises(FileNotFoundError):
        fx.load(tmp_path / "absent.zip")


def test_a_newer_version_asks_for_an_upgrade(tmp_path):
    members = with_manifest({}, {"format": "fixest_pl", "version": 2})
    with pytest.raises(fx.FixestError, match=r"version 2.*Upgrade"):
        fx.load(written(tmp_path / "fit.zip", members))


def test_expansion_is_bounded(members, tmp_path):
    path = tmp_path / "fit.zip"
    assert len(fx.load(written(path, members, zipfile.ZIP_DEFLATED))) == len(fx.load(FIXTURE))
    with pytest.raises(fx.FixestError, match="expands"):
        fx.load(written(path, {"manifest.json": b" " * 2**25}, zipfile.ZIP_DEFLATED))
    with pytest.raises(fx.FixestError, match="damaged"):
        fx.load(written(path, {"manifest.json": b"[" * 100_000}))
    table = pl.read_ipc_stream(io.BytesIO(members["tables/0.arrows"]))
    packed = table.write_ipc_stream(None, compression="zstd").getvalue()
    with pytest.raises(fx.FixestError, match="compressed"):
        fx.load(written(path, {**members, "tables/0.arrows": packed}))
