"""Holds a method's training steps against a transcription of its formulas.

A transcription is a generator `(method, batches, step)` that yields one `{term: loss}` for each
update. It resumes just after the method does, with the same weights and the same random state.
So it can repeat the method's draws, and check after its last `yield` what the step left behind.
"""

from typing import NamedTuple

import torch

from cpjdot.training.loop import run_steps

TOLERANCE, FLOOR = 1e-3, 1e-6
FAULTS = {
    "zeroed": lambda loss: 0 * loss,
    "negated": lambda loss: -loss,
    "cut off from its gradient": lambda loss: loss.detach() + 0 * loss,
    "ascended": lambda loss: 2 * loss.detach() - loss,
}


class Minimax(NamedTuple):
    """A term that the head descends, and that every layer before the head ascends."""

    loss: torch.Tensor


def assert_follows(method, optimizer, transcription, steps):
    """Train for `steps`, comparing the value and the gradient of every term of every update.

    It also plants each of `FAULTS` in each term in turn, and fails unless the comparison notices
    at some step: a term that is always 0 has not been tested. Returns what each step logged.
    """
    updates, noticed = method.updates, {}

    def compared_updates(batches, step):
        formulas = transcription(method, batches, step)
        for update, terms in _in_lockstep(updates(batches, step), formulas):
            expected = {name: _measured(term, method) for name, term in terms.items()}
            assert _mismatches(update.losses, expected, method) == [], f"at step {step}"
            for name, loss in update.losses.items():
                for fault, plant in FAULTS.items():
                    if not noticed.get((name, fault)):
                        faulty = update.losses | {name: plant(loss)}
                        noticed[name, fault] = _mismatches(faulty, expected, method) == [name]
            yield update

    method.updates = compared_updates
    try:
        logged = list(run_steps(method, optimizer, steps))
    finally:
        del method.updates
    unnoticed = [key for key in noticed if not noticed[key]]
    assert noticed
    assert not unnoticed, f"These faults would pass: {unnoticed}"
    return logged


def _in_lockstep(updates, formulas):
    while True:
        with torch.random.fork_rng(devices=[]):
            update = next(updates, None)
        terms = next(formulas, None)
        assert (update is None) == (terms is None), "The number of updates differs."
        if update is None:
            return
        yield update, terms


def _measured(term, method):
    """A term's value, and the gradient that each trained parameter should descend."""
    adversarial = isinstance(term, Minimax)
    loss = term.loss if adversarial else term
    trained = {name: p for name, p in method.named_parameters() if p.requires_grad}
    parts = torch.autograd.grad(
        loss, list(trained.values()), retain_graph=True, materialize_grads=True
    )
    signs = [-1 if adversarial and ".head." not in name else 1 for name in trained]
    gradient = torch.cat([sign * part.flatten() for sign, part in zip(signs, parts, strict=True)])
    return loss.detach(), gradient


def _mismatches(losses, expected, method):
    """The terms that are missing, extra, or wrong in value or in gradient."""

    def agrees(name):
        pairs = zip(_measured(losses[name], method), expected[name], strict=True)
        return all((a - b).norm() <= TOLERANCE * b.norm() + FLOOR for a, b in pairs)

    return sorted(losses.keys() ^ expected.keys()) or [name for name in losses if not agrees(name)]
