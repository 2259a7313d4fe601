"""The programs of the host's loop. None sees the objective, and only one the history's settings."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfly._core.tree import when
from jaxfly._execution.packing import Packed, pack
from jaxfly._execution.tiles import over_tiles, tile_width
from jaxfly._objective.ledger import Batch
from jaxfly._search import history
from jaxfly._search.history import History, Record
from jaxfly._search.keys import key_of_run
from jaxfly._search.readings import Form, Outputs, Readings
from jaxfly._search.search import Search
from jaxfly._search.start import Known, Start
from jaxfly._search.state import State
from jaxfly.parts import Proposal


def first(search: Search, start: Start, runs: Array) -> tuple[Array, Packed[Batch]]:
    """Each run's key, and its first swarm."""

    def of_run(run: Array) -> tuple[Array, Packed[Batch]]:
        key = key_of_run(start.key, run)
        swarm = search.first_swarm(key, start.x0)
        keys = search.noise_keys(key, None, len(swarm.x))
        return key, pack(Batch(swarm.x, search.points(swarm), keys, swarm.live, jnp.int32(0)))

    return _for_each_run(search, of_run, runs)


def begin(search: Search, starts: Array, known: Known | None, *per_run: Any) -> Packed[State]:
    def of_run(key: Array, batch: Packed[Batch], readings: Packed[Readings]) -> Packed[State]:
        swarm = Proposal.whole(batch.unpack().x)
        return pack(search.begin(key, swarm, readings.unpack(), starts, known))

    return _for_each_run(search, of_run, *per_run)


def step(
    search: Search, mark: Array, states: Packed[State], *told: Packed[Any]
) -> tuple[Packed[State], Packed[Proposal], Packed[Batch]]:
    """Absorb the last proposals' readings in the runs that are short of `mark`, and ask again."""

    def tell(state: Packed[State], *told: Packed[Any]) -> Packed[State]:
        def absorb(state: Packed[State]) -> Packed[State]:
            return pack(search.absorb(state.unpack(), *(part.unpack() for part in told)))

        return when(state.unpack().clock < mark, absorb, state)

    states = _for_each_run(search, tell, states, *told)
    return states, *_ask(search, states)


def nothing_told(
    search: Search, states: Packed[State], *, form: Form
) -> tuple[Packed[Proposal], Packed[Readings]]:
    """For a `step` that only asks. A program of its own might round differently."""
    proposals, _batch = _ask.eval_shape(search, states)
    runs, n = len(states.arrays[0]), search.algorithm.pop_size
    unread = read(search, Outputs(jnp.zeros((runs, n))), form=form)
    return jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), proposals), unread


def read(search: Search, outputs: Outputs, *, form: Form | None) -> Packed[Readings]:
    return _for_each_run(search, lambda one: pack(search.read(one, form)), outputs)


def snapshots(search: Search, states: Packed[State], *, record: Record) -> Packed[History]:
    return pack(history.snapshots(search, states.unpack(), record), 1)


@jax.jit
def unstarted(search: Search, keys: Array, x: Array) -> State:
    form = search.form_for(jnp.result_type(float), 0)
    return jax.vmap(lambda key, x: search.unstarted(key, Proposal.whole(x), 0, form))(keys, x)


glimpse = jax.jit(jax.vmap(Search.glimpse, in_axes=(None, 0, 0)))


@jax.jit
def _ask(search: Search, states: Packed[State]) -> tuple[Packed[Proposal], Packed[Batch]]:
    def ask(packed: Packed[State]) -> tuple[Packed[Proposal], Packed[Batch]]:
        state = packed.unpack()
        proposal, keys = search.propose(state), search.noise_keys(state.key, state)
        batch = Batch(proposal.x, search.points(proposal), keys, proposal.live, state.clock)
        return pack(proposal), pack(batch)

    return _for_each_run(search, ask, states)


def _for_each_run(search: Search, of_run: Callable[..., Any], *per_run: Any) -> Any:
    runs = len(jax.tree.leaves(per_run)[0])
    return over_tiles(lambda one: of_run(*one), per_run, tile_width(search, runs))
