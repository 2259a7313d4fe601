"""The programs of the host's loop. None of them sees the objective."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfly._core.tree import when
from jaxfly._execution import calls
from jaxfly._execution.packing import Packed, pack
from jaxfly._execution.tiles import over_tiles, tile_width
from jaxfly._objective.ledger import Batch
from jaxfly._search.history import History, Record, snapshot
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
        swarm = Proposal(batch.unpack().x, batch.unpack().live)
        return pack(search.begin(key, swarm, readings.unpack(), starts, known))

    return _for_each_run(search, of_run, *per_run)


def advance(
    search: Search, ticket: Array, states: Packed[State], *, form: Form, record: Record
) -> tuple[Packed[State], Array]:
    """Ask, and absorb the answer in the runs that are short of its mark, until that is 0.

    Also returns how many batches were absorbed.
    """
    runs, n = len(states.arrays[0]), search.algorithm.pop_size
    like = jax.eval_shape(lambda: read(search, Outputs(jnp.zeros((runs, n))), form=form))

    def step(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        states, count, _ = carry
        proposals, question = ask(search, states, record=record)
        mark, *words = calls.call(ticket, question.arrays, (jax.typeof(count), *like.arrays))

        def tell(state: State, proposal: Proposal, readings: Readings) -> State:
            return when(state.clock < mark, lambda s: search.absorb(s, proposal, readings), state)

        readings: Readings = Packed(tuple(words), like.layout).unpack()
        return _for_each_run(search, tell, states, proposals, readings), count + (mark > 0), mark

    carry = states.unpack(), jnp.int32(0), jnp.int32(1)
    ended, count, _ = lax.while_loop(lambda carry: carry[2] > 0, step, carry)
    return pack(ended, 1), count


@functools.partial(jax.jit, static_argnames="record")
def ask(
    search: Search, states: State, *, record: Record
) -> tuple[Proposal, Packed[tuple[Batch, Packed[History]]]]:
    def of_run(state: State) -> tuple[Proposal, Any]:
        proposal, keys = search.propose(state), search.noise_keys(state.key, state)
        batch = Batch(proposal.x, search.points(proposal), keys, proposal.live, state.clock)
        return proposal, pack((batch, pack(snapshot(search, state, record))))

    return _for_each_run(search, of_run, states)


def read(search: Search, outputs: Outputs, *, form: Form | None) -> Packed[Readings]:
    return _for_each_run(search, lambda one: pack(search.read(one, form)), outputs)


@jax.jit
def unstarted(search: Search, keys: Array, x: Array) -> State:
    form = search.form_for(jnp.result_type(float), 0)
    return jax.vmap(lambda key, x: search.unstarted(key, Proposal.whole(x), 0, form))(keys, x)


glimpse = jax.jit(jax.vmap(Search.glimpse, in_axes=(None, 0, 0)))


def _for_each_run(search: Search, of_run: Callable[..., Any], *per_run: Any) -> Any:
    runs = len(jax.tree.leaves(per_run)[0])
    return over_tiles(lambda one: of_run(*one), per_run, tile_width(search, runs))
