"""Plans that follow the memory and the layout."""

import jax
import numpy as np
import pytest
from helpers import KEY, SAMPLERS, TWO, assert_same_trees, blobs, fit, forest_inputs

import jaxrtp
from jaxrtp import Sparse, Uniform
from jaxrtp._models.forest.growing import plans as resources
from jaxrtp._models.forest.growing import runner
from jaxrtp._models.forest.prediction.pages import rows_in_a_batch
from jaxrtp._runtime.devices import device_memory

X, Y = blobs()
slow = pytest.mark.slow


def test_a_job_that_cannot_fit_is_refused_before_it_compiles(compiled):
    before = len(compiled)
    with pytest.raises(MemoryError, match=r"needs about [\d.]+ MB.*budget is 0.1 MB.*Layerwise"):
        fit(X, Y, memory=1e5)
    assert len(compiled) == before


@slow
@pytest.mark.parametrize("name", ["smc", "layerwise"])
@pytest.mark.parametrize(("shape", "measure"), [((256, 3), Uniform()), ((64, 5000), Sparse(4))])
def test_a_plan_allows_for_what_xla_allocates(name, shape, measure):
    X, y = np.zeros(shape, np.float32), np.zeros(shape[0], np.int32)
    options = {"likelihood": TWO, "measure": measure, "sampler": SAMPLERS[name], "n_trees": 1}
    program = jax.jit(lambda X, y: jaxrtp.fit(KEY, X, y, **options)).lower(X, y).compile()
    inputs = forest_inputs(X, y, measure)
    work = runner.GrowthConfig.of(SAMPLERS[name], inputs, None, jax.devices())
    allowed = work.plan.memory + resources.BYTES_PER_VALUE * X.size
    assert program.memory_analysis().temp_size_in_bytes < allowed


@pytest.mark.filterwarnings("error")
def test_large_smc_warns_and_points_to_layerwise():
    with pytest.raises(UserWarning, match=r"quadratic.*Layerwise"):
        jaxrtp.fit(KEY, *blobs(20_000), likelihood=TWO, memory=1e11)


def planned(sampler, n_rows, memory):
    inputs = forest_inputs(*blobs(n_rows), Uniform())
    return runner.GrowthConfig.of(sampler, inputs, None, jax.devices(), memory)


@pytest.mark.parametrize(("name", "n_rows"), [("smc", 200), ("layerwise", 60_000)])
def test_a_plan_shrinks_to_fit_a_small_card(name, n_rows, monkeypatch):
    monkeypatch.setenv("JAXRTP_LAYOUT", "accelerator")
    sampler = {"smc": jaxrtp.SMC(), "layerwise": jaxrtp.Layerwise()}[name]
    large = planned(sampler, n_rows, 8e9)
    memory = large.plan.memory * large.layout.batch / 2.5
    small = planned(sampler, n_rows, memory)
    assert large.plan.n_trees * large.layout.batch == 100 > small.plan.n_trees * small.layout.batch
    assert small.plan.memory * small.layout.batch <= memory


@pytest.mark.parametrize("name", ["layerwise", pytest.param("smc", marks=slow)])
def test_both_layouts_and_any_memory_grow_a_hundred_sound_trees(name, monkeypatch):
    options = {"sampler": SAMPLERS[name], "n_trees": 100}
    on_cpu = fit(X, Y, **options)
    monkeypatch.setenv("JAXRTP_LAYOUT", "accelerator")
    work = planned(SAMPLERS[name], 30, None)
    small = fit(X, Y, memory=work.plan.memory * (0.5 if name == "layerwise" else 1.2), **options)
    assert_same_trees(small, fit(X, Y, **options) if name == "smc" else on_cpu, X)


def test_an_unknown_layout_is_named(monkeypatch):
    monkeypatch.setenv("JAXRTP_LAYOUT", "gpu")
    with pytest.raises(ValueError, match="must be 'cpu' or 'accelerator'"):
        fit(X, Y)


class Card:
    platform, process_index = "gpu", 0

    def __init__(self, pool):
        self.pool = pool

    def memory_stats(self):
        return self.pool and {"bytes_limit": self.pool}


def test_the_default_budget_is_half_of_a_card():
    assert device_memory(Card(12e9)) == 8e9
    assert device_memory(Card(None)) == 4 * 2**30


@pytest.mark.parametrize("shape", [(1_000_000, 200), (10_000, 30_000)])
def test_a_t4_takes_large_tables_and_advice_fits_the_sampler(shape):
    options, card = jaxrtp.table_options(*shape), [Card(11.8e9)]
    inputs = forest_inputs(X, Y, options["measure"])
    inputs = inputs._replace(data=inputs.data._replace(X=np.broadcast_to(np.float32(0), shape)))
    work = runner.GrowthConfig.of(options["sampler"], inputs, None, card)
    assert work.plan.memory * work.layout.batch + 4 * np.prod(shape) < 7.9e9
    with pytest.raises(MemoryError, match="Use fewer candidates"):
        runner.GrowthConfig.of(options["sampler"], inputs, None, card, 1e8)


def test_a_batch_of_wide_rows_stays_small():
    assert rows_in_a_batch(True, 57_344, 512, 8) * 57_344 * 4 < 2e8


def test_a_forest_on_a_device_compiles_nothing_for_new_numbers_of_rows(compiled, monkeypatch):
    monkeypatch.setenv("JAXRTP_LAYOUT", "accelerator")
    forest, rows = jax.device_put(fit(X, Y, sampler=SAMPLERS["layerwise"])), blobs(9000)[0]
    jaxrtp.predict_proba(forest, rows[:4000])
    before = len(compiled)
    for n_rows in (1, 77, 5000, 9000):
        jaxrtp.predict_proba(forest, rows[:n_rows])
    assert len(compiled) == before


def test_clean_arrays_pass_the_check_for_nan():
    with jax.debug_nans(True):
        forest = fit(*jax.device_put((X, Y)), sampler=SAMPLERS["layerwise"], holdout=0.1)
        assert np.isfinite(jaxrtp.predict_proba(forest, jax.device_put(X))).all()


@slow
def test_many_splits_are_set_up_on_the_card_as_on_the_host(monkeypatch):
    monkeypatch.setenv("JAXRTP_LAYOUT", "accelerator")
    masks, model = jaxrtp.random_splits(30, 30), {"likelihood": TWO, "sampler": jaxrtp.Layerwise()}
    many, few = (jaxrtp.evaluate_splits(KEY, X, Y, m, **model) for m in (masks, masks[:5]))
    np.testing.assert_allclose(many.probabilities[:5], few.probabilities, atol=0.03)
