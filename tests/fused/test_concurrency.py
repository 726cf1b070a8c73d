"""Threads and forked processes."""

import multiprocessing
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from liegrad import odeint
from liegrad.fields import MLPField
from liegrad.fused import threads
from liegrad.groups import SO3, Product, Rn
from tests.fused.solves import assert_close, identical, solve
from tests.lowering.kernel import on_kernel

BODY = Product(SO3(), Rn(3))
needs_fork = pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork here")


@pytest.fixture
def run():
    field, before = MLPField(BODY, (32, 32), inputs=2), torch.get_num_threads()
    torch.set_num_threads(3)
    yield lambda: solve(field, BODY, (203,), torch.linspace(0, 1, 9), torch.float32, backend="fused")
    torch.set_num_threads(before)


def test_results_repeat_bit_for_bit_on_either_kind_of_thread(run, monkeypatch):
    first = run()
    assert all(identical(run(), first) for _ in range(5))
    monkeypatch.setattr(threads, "_team", None)
    assert all(identical(run(), first) for _ in range(5))


def test_the_thread_count_is_followed_and_changes_no_bit(run, monkeypatch):
    counts = []
    monkeypatch.setattr(
        "liegrad.fused.program.run_together", lambda *args: (counts.append(args[-1]), threads.run_together(*args))
    )
    several = run()
    torch.set_num_threads(1)
    one = run()
    assert counts == [3, 3, 1, 1]
    assert identical(one, several)


def test_the_thread_count_may_change_before_the_backward(run):
    field = MLPField(BODY)
    loss = odeint(field, BODY.random(203), torch.linspace(0, 1, 9), group=BODY, backend="fused")[1].square().sum()
    expected = torch.autograd.grad(loss, list(field.parameters()), retain_graph=True)
    torch.set_num_threads(1)
    assert identical(torch.autograd.grad(loss, list(field.parameters())), expected)


def test_solves_from_two_threads_at_once(run):
    expected = run()
    with ThreadPoolExecutor(2, initializer=torch.set_num_threads, initargs=(3,)) as pool:
        assert all(identical(future.result(), expected) for future in [pool.submit(run) for _ in range(12)])


@needs_fork
@pytest.mark.filterwarnings("ignore:.*(fork|worker)")
def test_forked_data_loader_workers(run):
    expected = run()
    loader = torch.utils.data.DataLoader(
        range(2), collate_fn=lambda _: run(), num_workers=2, multiprocessing_context="fork", timeout=120
    )
    results = list(loader)
    assert len(results) == 2
    for result in results:
        assert_close(result, expected, 1e-5)


@needs_fork
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_does_not_wait_for_its_parents_threads(run, monkeypatch):
    # The child keeps three threads, so it must stay clear of PyTorch's own parallel operations.
    def drift():
        assert on_kernel(lambda x: x + 1, torch.zeros(200, 1))[0].flatten().tolist() == [1] * 200

    monkeypatch.setattr("liegrad.fused.program._WORTH_A_THREAD", 1)
    drift()
    child = multiprocessing.get_context("fork").Process(target=drift, daemon=True)
    child.start()
    child.join(60)
    assert child.exitcode == 0
