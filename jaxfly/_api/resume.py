"""Going on from a stored state, which may have been made for another problem."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfly._api.aside import Aside
from jaxfly._core import checks
from jaxfly._core.tree import is_traced, select, take, when
from jaxfly._execution import devices
from jaxfly._objective.ledger import Ledger
from jaxfly._search import audit
from jaxfly._search.readings import Outputs
from jaxfly._search.saving import SavedState, is_unstarted, restore
from jaxfly._search.search import Search
from jaxfly._search.state import State, Status

# A plain Python objective may be dear. If a run that was only interrupted beats its best point
# within this many generations, that point can never be reported, and is not evaluated again.
GENERATIONS_OF_GRACE = 25


@dataclasses.dataclass
class Resumption:
    aside: Aside
    saved: SavedState
    single: bool
    is_audit_due: bool = False

    def states(self, start: Callable[[], State], keeps_step: bool) -> State:
        """Judged by this search's limits. Only the host's loop can go on from midway."""
        if is_unstarted(self.saved):
            self.is_audit_due = "pending.x" in self.saved and isinstance(
                self.aside.objective, Ledger
            )
            return start()
        states = restore(
            self.aside.search, self.saved, () if self.single else (len(self.aside.numbers),)
        )
        states = take(states, None) if self.single else states
        states, moved = self.aside.each(
            _reopen, states, np.full(len(self.aside.numbers), keeps_step)
        )
        if isinstance(self.aside.objective, Ledger) and not np.any(moved):
            self.is_audit_due = bool(np.all(np.asarray(self.saved["status"]) == Status.RUNNING))
        return states if self.is_audit_due else self._audited(states, moved, True)

    def audited_late(self, states: State) -> State:
        inherited = np.reshape(self.saved["best.x"], states.best.x.shape)
        stands = (states.best.x == inherited).all(axis=1)
        return self._audited(states, np.zeros_like(stands), stands) if stands.any() else states

    def _audited(self, states: State, moved: Any, doubted: Any) -> State:
        """`states` itself, if nothing has changed."""
        x = self.aside.each(audit.line, states)
        doubted &= ~moved & (states.best.score.violation < np.inf)
        is_python, changed = isinstance(self.aside.objective, Ledger), doubted
        for points in (1, audit.POINTS) if is_python else (audit.POINTS,):
            live = changed[:, None] & (np.arange(audit.POINTS) < points)[None]
            outputs = self.aside.outputs(states, x, live)
            changed &= self.aside.each(audit.has_changed, states, outputs, live)
        shown = self.aside.search.form_for(states.form.dtype, self._count(outputs, states)).shown
        reshaped = states.form.shown not in (0, shown)
        stale = moved | changed | reshaped

        def renew(states: State, everyone: bool = reshaped) -> State:
            first = self.aside.each(audit.fresh_swarm, states)
            outputs = self.aside.outputs(states, first.x, first.live & stale[:, None])
            form = None if everyone else states.form
            fresh = self.aside.each(audit.renewed, states, first, outputs, form=form)
            return fresh if everyone else select(stale, fresh, states)

        if is_traced(stale):
            return renew(states) if reshaped else when(stale.any(), renew, states)
        if not devices.agreed(int(np.any(stale))):
            return states
        what = "bounds or another sense" if np.any(moved) else "values of fun or the constraints"
        checks.warn(
            f"state was made with other {what}. So the search forgets all but its best point, "
            "evaluates that again, and starts afresh with what is left of the budget."
        )
        return renew(states, bool(np.all(stale)))

    def _count(self, outputs: Outputs, states: State) -> int:
        """Of constraints. Plain Python tells it only by a call that succeeds."""
        is_unknown = (
            isinstance(self.aside.objective, Ledger) and self.aside.objective.counts is None
        )
        return states.form.shown if is_unknown else outputs.count


def _reopen(search: Search, state: State, keeps_step: Array) -> tuple[State, Array]:
    step = jnp.where(state.running & keeps_step, state.step, 0)
    reopened = search.check(state.replace(step=step, signature=jnp.asarray(search.signature)))
    return reopened, audit.has_moved(search, state)
