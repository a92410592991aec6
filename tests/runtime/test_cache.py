"""Compiled programs on disk."""

import dataclasses
import functools
import itertools
import os
import shutil
import stat
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import blobs, fit, python

import jaxrtp
from jaxrtp._models.losses import Loss
from jaxrtp._runtime import cache
from jaxrtp._runtime.programs import forget_programs

X, Y = blobs()
pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("empty_cache")]


@pytest.fixture
def run(really_compiled):
    """Fit and predict as a new process would, and count what compiles."""

    def run():
        forget_programs()
        before = len(really_compiled)
        probabilities = np.asarray(jaxrtp.predict_proba(fit(X, Y, sampler=jaxrtp.Prior()), X + 1))
        return probabilities.tolist(), len(really_compiled) - before

    return run


def test_programs_are_reused_and_damage_costs_only_time(run, tmp_path):
    jaxrtp.enable_cache(tmp_path / "programs")
    expected, _ = run()
    assert run() == (expected, 0)
    first, second, third = sorted((tmp_path / "programs").iterdir())
    first.write_bytes(second.read_bytes())
    second.write_bytes(second.read_bytes()[:-100])
    third.write_bytes(b"")
    assert run() == (expected, 3)
    assert run() == (expected, 0)


def test_a_folder_that_cannot_be_written_costs_only_time(run, tmp_path):
    (tmp_path / "file").touch()
    jaxrtp.enable_cache(tmp_path / "file" / "programs")
    probabilities, n_programs = run()
    assert n_programs > 0
    np.testing.assert_allclose(np.sum(probabilities, 1), 1, 1e-5)


@pytest.mark.skipif(not hasattr(os, "geteuid"), reason="needs POSIX permissions")
def test_what_others_could_have_written_is_not_loaded(run, tmp_path, monkeypatch):
    jaxrtp.enable_cache(folder := tmp_path / "programs")
    expected, _ = run()
    entry, devices = next(folder.iterdir()), jax.devices()[:1]
    for path, bit in itertools.product((folder, entry), (stat.S_IWGRP, stat.S_IWOTH)):
        assert cache.read(entry, devices) is not None
        path.chmod(path.stat().st_mode | bit)
        assert cache.read(entry, devices) is None
        path.chmod(path.stat().st_mode & ~bit)
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    entry.unlink()
    with pytest.warns(UserWarning, match="Other users can write to"):
        jaxrtp.enable_cache(folder)
    assert (run(), entry.exists()) == ((expected, 3), False)


def test_it_is_on_until_it_is_turned_off(monkeypatch):
    def is_on():
        return cache.entry_for(jaxrtp.fit, (), jax.devices()[:1]) is not None

    assert is_on()
    monkeypatch.setenv("JAXRTP_NO_CACHE", "1")
    assert not is_on()
    jaxrtp.enable_cache()
    assert is_on()
    jaxrtp.disable_cache()
    assert not is_on()


def test_a_setting_of_jax_that_changes_a_program_changes_its_file():
    usual = cache.entry_for(jaxrtp.fit, (), jax.devices()[:1])
    with jax.default_matmul_precision("bfloat16"):
        assert cache.entry_for(jaxrtp.fit, (), jax.devices()[:1]) != usual


def test_a_second_process_compiles_nothing(tmp_path):
    code = """if True:
        import jax, jaxrtp
        events = []
        jax.monitoring.register_event_duration_secs_listener(lambda e, _, **__: events.append(e))
        X, y = jaxrtp.datasets.mondrian_cube(50)
        print(jaxrtp.RandomTessellationForestClassifier(random_state=0).fit(X, y).predict_proba(X))
        print(sum(event.endswith("backend_compile_duration") for event in events))
    """
    first, second = (python("-c", code).stdout.rsplit("]", 1) for _ in range(2))
    assert first[0] == second[0]
    assert int(first[1]) > int(second[1]) == 0


def test_a_change_to_any_module_after_the_import_turns_the_cache_off(tmp_path):
    shutil.copytree(Path(jaxrtp.__file__).parent, tmp_path / "jaxrtp")
    code = """if True:
        import pathlib, sys
        sys.path.insert(0, sys.argv[1])
        import jaxrtp
        if sys.argv[2:]:
            pathlib.Path(sys.argv[1], "jaxrtp", sys.argv[2], "__init__.py").write_text("")
        import jax
        from jaxrtp._runtime import cache
        print(cache.entry_for(cache.read, (), jax.devices()[:1]))
    """
    before, during, after = (
        python("-c", code, tmp_path, *a).stdout for a in ((), ["_numerics"], ())
    )
    assert during == "None\n"
    assert len({before, during, after}) == 3


def test_the_least_recently_used_programs_are_pruned(run, tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MAX_BYTES", 20_000_000)
    (folder := tmp_path / "programs").mkdir(0o700)
    stale, users_file = folder / ("0" * 64), folder / "notes"
    for path in (stale, users_file):
        path.write_bytes(bytes(20_000_000))
        os.utime(path, (0, 0))
    jaxrtp.enable_cache(folder)
    expected, _ = run()
    assert (stale.exists(), users_file.exists(), run()) == (False, True, (expected, 0))


COMMANDS = (
    "fit t.csv --label y --model {model} --output m.rtp",
    "predict m.rtp t.csv",
    "evaluate t.csv --label y --model {model} --splits 2",
    "importances t.csv --label y --model {model} --seeds 2",
)
AS_THE_COMMAND = """
import sys
import jax
from jaxrtp._cli import main
events = []
jax.monitoring.register_event_duration_secs_listener(lambda event, _, **__: events.append(event))
for command in sys.argv[1:]:
    sys.argv[1:] = command.split()
    assert main() == 0
count = sum(event.endswith("backend_compile_duration") for event in events)
print(count, "compiled", file=sys.stderr)
"""


@pytest.mark.parametrize("model", ["forest", "additive", "limit", "blend"])
def test_every_command_repeats_itself_from_a_warm_cache(model, tmp_path, monkeypatch):
    monkeypatch.undo()  # so that the first run can take programs from other tests
    monkeypatch.chdir(tmp_path)
    np.savetxt("t.csv", blobs(60, 4)[0], delimiter=",", header="a,b,c,y", comments="")
    # The blend's other commands run no program that these two and its parts' do not.
    commands = [command.format(model=model) for command in COMMANDS[: 2 if model == "blend" else 4]]
    first = python("-c", AS_THE_COMMAND, *commands)
    # Where LAPACK is called, each has a process of its own, in which no other has set it up.
    processes = [commands] if model in ("forest", "additive") else [[c] for c in commands]
    later = [python("-c", AS_THE_COMMAND, *some) for some in processes]
    assert "".join(run.stdout for run in later) == first.stdout
    assert {run.stderr.splitlines()[-1] for run in later} == {"0 compiled"}


@dataclasses.dataclass(frozen=True)
class Costs:
    def loss(self, score, y):
        return abs(score - y)


@pytest.mark.parametrize(
    "code", [Costs().loss, Costs(), Costs.loss, functools.partial(Costs.loss, None), np.abs]
)
def test_a_program_with_code_from_outside_is_not_stored(code):
    assert cache._is_ours((jaxrtp.SMC(), Loss("huber")))
    assert not cache._is_ours((jaxrtp.SMC(), Loss("user", function=code)))


def test_a_user_with_no_home_goes_without(run, monkeypatch):
    import pwd

    for name in "HOME", "XDG_CACHE_HOME", "JAXRTP_CACHE":
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(pwd, "getpwuid", {}.__getitem__)
    assert run() == run()
    assert run()[1] > 0
