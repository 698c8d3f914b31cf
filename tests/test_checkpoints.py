"""No run is lost: kills, a full disk, other settings, another engine, and a failing model."""

import errno
import json
import multiprocessing
import os
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import phylomix_nb as pm
from phylomix_nb.runtime import _checkpoints
from phylomix_nb.runtime._checkpoints import JournalFile
from phylomix_nb.workflow.request import _options

pytestmark = pytest.mark.filterwarnings("ignore::phylomix_nb.core.errors.ConvergenceWarning")
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs fork, SIGKILL and resource limits")

DATA = pm.Alignment({name: row[:80] for name, row in list(pm.datasets.primates().sequences.items())[:5]})
MODELS = ["homogeneous", "Q(2)", "gamma(2)"]
PAPER = dict(sampler="paper", runs=3, iterations=400, burn_in=200, thin=5)
STONES = dict(method="ss", stones=4, iterations=50, burn_in=50)

CALLS = {
    "paper fit": lambda **more: pm.fit(DATA, "Q+t(2)", **{"seed": 1, **PAPER, **more}),
    "ss compare": lambda **more: pm.compare(DATA, MODELS, **{"seed": 1, **STONES, **more}),
    "auto fit": lambda **more: pm.fit(DATA, "Q(2)", **{"seed": 1, "runs": 2, "budget": 0.02, **more}),
    "auto evidence": lambda **more: pm.marginal_likelihood(
        DATA, "Q(2)", **{"seed": 1, "runs": 2, "budget": 0.02, **more}
    ),
}
SLOW = [pytest.param(name, marks=pytest.mark.slow) for name in CALLS]


def essence(result):
    """Everything in a result, in a form that `==` compares to the last bit."""
    if isinstance(result, pm.Fit):
        arrays = {name: array.tobytes() for name, array in vars(result.draws).items()}
        return arrays, result.settings, repr(result.diagnostics()), result.classify().to_numpy().tobytes()
    estimates = result.estimates.values() if isinstance(result, pm.Comparison) else [result]
    return [repr(vars(estimate)) for estimate in estimates]


def snapshot(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def in_child(function):
    child = multiprocessing.get_context("fork").Process(target=function)
    child.start()
    child.join()
    return child.exitcode


class Counting(ThreadPoolExecutor):
    """Counts the tasks, and presses Ctrl-C in place of number `stop`."""

    def __init__(self, stop=None):
        super().__init__(2)
        self.count, self.stop = 0, stop

    def submit(self, function):
        self.count += 1
        if self.count == self.stop:
            raise KeyboardInterrupt
        return super().submit(function)


def count_tasks(call, **options):
    with Counting() as pool:
        return call(executor=pool, **options), pool.count


def interrupt(call, folder, **options):
    """Stop `call` just before its last task."""
    _, n_tasks = count_tasks(call)
    with Counting(n_tasks) as pool, pytest.raises(KeyboardInterrupt):
        call(checkpoint=folder, executor=pool, **options)
    assert list(folder.glob("*.journal"))
    return n_tasks


@posix
@pytest.mark.parametrize("name", SLOW)
def test_sigkill_at_random_moments_changes_nothing(tmp_path, name):
    call, rng = CALLS[name], np.random.default_rng(5)
    expected, n_tasks = count_tasks(call)

    def doomed():
        record, left = JournalFile.record, [after]

        def counted(*args):
            record(*args)
            left[0] -= 1
            if left[0] == 0:
                threading.Timer(delay, os.kill, (os.getpid(), signal.SIGKILL)).start()

        JournalFile.record = counted
        call(checkpoint=tmp_path, jobs=jobs)

    kills = 0
    while not kills or list(tmp_path.glob("*.journal")):
        after, delay, jobs = rng.integers(1, n_tasks // 5 + 2), rng.exponential(3e-4), int(rng.integers(1, 4))
        status = in_child(doomed)
        assert status in (0, -signal.SIGKILL)
        kills += 1
    assert kills > 1
    assert essence(call(checkpoint=tmp_path)) == essence(expected)


@posix
@pytest.mark.slow
@pytest.mark.parametrize("name", ["paper fit", "ss compare"])
def test_sigkill_before_every_rename_and_deletion(tmp_path, name):
    call = CALLS[name]
    expected = essence(call())

    def doomed():
        left = [moment]

        def fatal(function):
            def wrapped(*args, **options):
                left[0] -= 1
                if left[0] == 0:
                    os.kill(os.getpid(), signal.SIGKILL)
                return function(*args, **options)

            return wrapped

        os.replace, os.unlink = fatal(os.replace), fatal(os.unlink)
        call(checkpoint=folder)

    for moment in range(1, 100):
        folder = tmp_path / str(moment)
        if in_child(doomed) == 0:
            break
        assert essence(call(checkpoint=folder)) == expected
        assert not [*folder.glob("*.journal"), *folder.glob(".*.part")]
    assert 4 < moment < 99


@posix
@pytest.mark.parametrize("name", ["paper fit", "ss compare"])
def test_a_full_disk_stops_the_run_and_keeps_the_checkpoint(tmp_path, name):
    import resource

    call = CALLS[name]
    n_tasks = interrupt(call, tmp_path / "probe")
    room = max(path.stat().st_size for path in (tmp_path / "probe").glob("*.journal")) * 2 // 3

    def squeezed():
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))  # writes are cut short, and then fail
        with pytest.raises(pm.PhylomixError, match="journal: cannot write the checkpoint"):
            call(checkpoint=tmp_path / "run")

    assert in_child(squeezed) == 0
    resumed, redone = count_tasks(call, checkpoint=tmp_path / "run")
    assert essence(resumed) == essence(call()) and 0 < redone < n_tasks


def test_a_result_that_cannot_be_stored_keeps_its_journal(tmp_path, monkeypatch):
    def full(*args, **options):
        raise OSError(28, "No space left on device")

    call = CALLS["paper fit"]
    with (
        monkeypatch.context() as patch,
        pytest.raises(pm.PhylomixError, match="fit.npz: cannot write: No space"),
    ):
        patch.setattr("phylomix_nb.results._records.write_array", full)
        call(checkpoint=tmp_path)
    resumed, redone = count_tasks(call, checkpoint=tmp_path)
    assert essence(resumed) == essence(call()) and redone == 0


@pytest.mark.parametrize("name", ["paper fit", "ss compare"])
def test_a_call_without_a_seed_resumes(tmp_path, name):
    call = CALLS[name]
    n_tasks = interrupt(call, tmp_path, seed=None)
    resumed, redone = count_tasks(call, checkpoint=tmp_path, seed=None)
    assert redone < n_tasks
    assert essence(resumed) == essence(call(seed=resumed.settings["seed"]))


@pytest.mark.parametrize("name", ["paper fit", "ss compare"])
def test_another_engine_reads_finished_work_and_restarts_the_rest(tmp_path, monkeypatch, name):
    call = CALLS[name]
    finished = call(checkpoint=tmp_path / "finished")
    assert not list((tmp_path / "finished").glob("*.journal"))
    interrupt(call, tmp_path / "unfinished")
    kept = {path: path.read_bytes() for path in (tmp_path / "unfinished").glob("*.json")}

    monkeypatch.setattr(_checkpoints, "code_version", lambda: "7.0.0+0")
    again, redone = count_tasks(call, checkpoint=tmp_path / "finished")
    assert essence(again) == essence(finished) and redone == 0
    with pytest.warns(pm.DataNotice, match="another version of phylomix left .* unfinished") as caught:
        restarted, redone = count_tasks(call, checkpoint=tmp_path / "unfinished")
    assert [warning.filename for warning in caught if warning.category is pm.DataNotice] == [__file__]
    assert essence(restarted) == essence(finished) and redone > 1
    assert kept == {path: path.read_bytes() for path in kept}


def test_regions_can_be_added_to_a_finished_fit(tmp_path):
    def call(data, **options):
        return pm.fit(data, "Q(2)", seed=1, checkpoint=tmp_path, **PAPER, **options)

    first, named = call(DATA), pm.Alignment(DATA.sequences, {"start": [1, 2]})
    again, redone = count_tasks(lambda **options: call(named, **options))
    assert essence(again) == essence(first) and redone == 0 and again.alignment == named


def test_other_data_or_settings_are_refused_and_nothing_changes(tmp_path):
    call, (a, b, c, d, e) = CALLS["paper fit"], DATA.taxa
    interrupt(call, tmp_path)
    before = snapshot(tmp_path)
    changes = {
        "seed": 2,
        "eta": 2.5,
        "substitution": "HKY",
        "tree": f"({a},{b},({c},({d},{e})));",
        "runs": 2,
        "iterations": 405,
        "tuning": pm.Tuning(sigma=0.1),
        "min_ess": 100,
    }
    for name, value in changes.items():
        with pytest.raises(pm.PhylomixError, match=f"holds another analysis .`{name}`"):
            call(checkpoint=tmp_path, **{name: value})
    mutant = DATA.sequences | {a: "N" + DATA.sequences[a][1:]}
    for name, data, model in [
        ("alignment", mutant, "Q+t(2)"),
        ("models", DATA, "Q(2)"),
    ]:
        with pytest.raises(pm.PhylomixError, match=f"`{name}`"):
            pm.fit(data, model, seed=1, checkpoint=tmp_path, **PAPER)
    with pytest.raises(pm.PhylomixError, match="`call`"):
        CALLS["ss compare"](checkpoint=tmp_path)
    assert snapshot(tmp_path) == before


def test_a_foreign_file_is_neither_overwritten_nor_taken_for_a_result(tmp_path):
    call = CALLS["paper fit"]
    call(seed=2).save(tmp_path / "fit.npz")
    theirs = (tmp_path / "fit.npz").read_bytes()
    with pytest.raises(pm.PhylomixError, match="fit.npz: is in the way"):
        call(checkpoint=tmp_path)
    call(checkpoint=tmp_path / "run")
    (tmp_path / "run" / "fit.npz").write_bytes(theirs)
    with pytest.raises(pm.PhylomixError, match="fit.npz: is the result of another analysis"):
        call(checkpoint=tmp_path / "run")
    assert (tmp_path / "fit.npz").read_bytes() == (tmp_path / "run" / "fit.npz").read_bytes() == theirs


@posix
def test_a_second_process_is_kept_out(tmp_path):
    def intruder():
        with pytest.raises(pm.PhylomixError, match="another analysis is running"):
            CALLS["paper fit"](checkpoint=tmp_path)

    with _checkpoints.claim(tmp_path, {"seed": 1}):
        assert in_child(intruder) == 0


@posix
def test_the_workers_of_a_killed_process_do_not_keep_its_lock(tmp_path):
    wait, release = os.pipe()

    def doomed():
        with _checkpoints.claim(tmp_path, {"seed": 1}):
            started, tell = os.pipe()
            if os.fork() == 0:  # as a process pool starts a worker
                os.close(release)
                os.write(tell, b".")
                os.read(wait, 1)
                os._exit(0)
            os.read(started, 1)
            os.kill(os.getpid(), signal.SIGKILL)

    try:
        assert in_child(doomed) == -signal.SIGKILL
        with _checkpoints.claim(tmp_path, {"seed": None}) as seed:
            assert seed == 1
    finally:
        os.close(release)
        os.close(wait)


@posix
@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_a_file_system_without_locks_gives_a_notice(tmp_path, monkeypatch, code):
    def unsupported(*args):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr("fcntl.flock", unsupported)
    with pytest.warns(pm.DataNotice, match="has no locks"), _checkpoints.claim(tmp_path, {"seed": 1}):
        assert (tmp_path / "phylomix.json").exists()


def test_a_failed_model_loses_no_other_and_is_tried_again(tmp_path, monkeypatch):
    call, stones = CALLS["ss compare"], _options._method("ss")

    def fragile(problem, seed, **options):
        if problem.model.name == "Q(2)":
            raise FloatingPointError("overflow")
        return (yield from stones(problem, seed, **options))

    fragile.__kwdefaults__ = stones.__kwdefaults__
    with monkeypatch.context() as patch, pytest.warns(pm.ConvergenceWarning, match=r"Q\(2\) failed"):
        patch.setattr(_options, "_method", lambda name: fragile)
        partial = call(checkpoint=tmp_path)
    assert partial.failures == {"Q(2)": "FloatingPointError: overflow"} and not partial.reliable
    assert json.loads((tmp_path / "gamma(2).json").read_text())["log_z"] == partial.table.log_z["gamma(2)"]
    (whole, redone), (expected, n_tasks) = count_tasks(call, checkpoint=tmp_path), count_tasks(call)
    assert essence(whole) == essence(expected) and 0 < redone < n_tasks


def outcome(result):
    return result.draws.n_draws if isinstance(result, pm.Fit) else -result.se


@pytest.mark.slow
@pytest.mark.parametrize("name", ["auto fit", "auto evidence"])
def test_a_larger_budget_goes_on_and_a_stop_on_the_way_changes_nothing(tmp_path, name):
    call, whole, broken = CALLS[name], tmp_path / "whole", tmp_path / "broken"
    short, n_short = count_tasks(call, checkpoint=whole, budget=0.002)
    longer, n_more = count_tasks(call, checkpoint=whole, budget=0.05)
    assert outcome(longer) > outcome(short) and longer.settings["budget"] == 0.05
    assert count_tasks(call, checkpoint=whole, budget=0.05)[1] == 0
    with pytest.raises(pm.PhylomixError, match="budget of 0.05, and 0.002 is less"):
        call(checkpoint=whole, budget=0.002)

    for budget, stop in (0.002, n_short // 2), (0.05, n_more // 2):
        with Counting(stop) as pool, pytest.raises(KeyboardInterrupt):
            call(checkpoint=broken, executor=pool, budget=budget)
    resumed, redone = count_tasks(call, checkpoint=broken, budget=0.05)
    assert essence(resumed) == essence(longer) and redone < 0.75 * (n_short + n_more)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["gamma(2)", "trees(2)"])
def test_a_larger_budget_keeps_every_draw(tmp_path, model):
    options = dict(seed=1, checkpoint=tmp_path, runs=2, min_ess=1e5, substitution="JC")
    short = pm.fit(DATA, model, budget=0.03 if model == "gamma(2)" else 0.12, **options)
    longer = pm.fit(DATA, model, budget=2 * short.settings["budget"], **options)
    n = short.draws.n_draws
    assert longer.draws.n_draws > 1.5 * n and "continued from a budget of" in longer.settings["stop_reason"]
    assert np.array_equal(longer.draws.log_likelihood[:, :n], short.draws.log_likelihood)


def test_a_damaged_file_is_set_aside_and_only_its_part_is_redone(tmp_path):
    call = CALLS["ss compare"]
    expected, n_tasks = count_tasks(call, checkpoint=tmp_path)
    (tmp_path / "Q(2).json").write_text('{"format": "phylo')
    with pytest.warns(pm.DataNotice, match=r"Q\(2\).json: damaged.* done again"):
        again, redone = count_tasks(call, checkpoint=tmp_path)
    assert essence(again) == essence(expected) and 0 < redone < n_tasks / 2
    assert (tmp_path / "Q(2).json.damaged").read_text() == '{"format": "phylo'

    call, folder = CALLS["paper fit"], tmp_path / "fit"
    expected = call(checkpoint=folder)
    os.truncate(folder / "fit.npz", 3000)
    with pytest.warns(pm.DataNotice, match="fit.npz: damaged"):
        assert essence(call(checkpoint=folder)) == essence(expected)
