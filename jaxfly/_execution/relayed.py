"""The compiled loop with its objective relayed, so that one program serves every objective."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Sharding

from jaxfly._execution import choice, devices, old_cache, programs
from jaxfly._execution.chunks import FEW_ROWS_PER_CHUNK
from jaxfly._execution.fused import FusedLoop, Lanes, advance_all, advance_sharded, start_all
from jaxfly._execution.relay import Relay, Relayed
from jaxfly._objective.tracing import Traced
from jaxfly._search.history import History, Record
from jaxfly._search.readings import Form
from jaxfly._search.search import Search
from jaxfly._search.start import Start
from jaxfly._search.state import State


class RelayedLoop(FusedLoop):
    """It may be given one `device` of its own."""

    most_rows = FEW_ROWS_PER_CHUNK

    def __init__(
        self,
        search: Search,
        traced: Traced,
        record: Record | None,
        numbers: np.ndarray,
        device: Sharding | None,
    ) -> None:
        super().__init__(search, traced, record, numbers)
        self.relay, self.device = Relay(search, traced), device
        self.problem = (jax.device_get(search), [])
        self.shards = devices.mesh_for(len(numbers)).size

    def start(self, start: Start) -> State:
        # At the later batches' width, the first one needs no executable of its own.
        settings: Any = {"width": self._width(self.shards), "options": programs.QUICK}
        arguments = self.numbers, jax.device_get(start)
        return self._relayed(start_all, arguments, self.relay.first_form, start.starts, **settings)

    def advance(self, generation: int, marks: np.ndarray, recorded: int) -> None:
        self.relay.answers = []
        try:
            super().advance(generation, marks, recorded)
        except Exception:
            # A failure loses the chunk, but the answers before it lead to the same states again.
            end = generation + len(self.relay.answers) // self.search.algorithm.steps
            if self._width(self.shards) == len(self.numbers) and generation < end < marks[-1]:
                self.relay.replays = True
                super().advance(generation, marks.clip(max=end), sum(marks[:recorded] <= end))
            raise

    def _chunk(self, lanes: Lanes, marks: np.ndarray, width: int) -> tuple[State, History | None]:
        record = self.record
        if not (record and record.swarm):  # one program for any history, or none
            record, marks = Record(), np.pad(marks, (0, self.most_rows - len(marks)))
        options = self._options if choice.are_many(len(self.numbers)) else programs.QUICK
        settings: Any = {"record": record, "width": width, "options": options}
        settings |= {"mesh": self.mesh} if self.shards > 1 else {}
        function = advance_sharded if self.shards > 1 else advance_all
        arguments = lanes.numbers, lanes.states, marks
        return self._relayed(function, arguments, lanes.states.form, 0, **settings)

    def _placed(self, tree: Any, spec: Any) -> Any:
        """On one device, placing a state's many arrays would take longer than a small search."""
        return super()._placed(tree, spec) if self.shards > 1 else tree

    def _relayed(
        self, function: Callable[..., Any], arguments: Any, form: Form, rows: int, **settings: Any
    ) -> Any:
        """A first batch may have more `rows` than the others."""
        rows = max(rows, self.search.algorithm.pop_size)
        with self.relay.serving(form, rows, settings["width"]) as ticket:
            arguments = (self.problem[0], ticket, *arguments)
            settings |= {"program": Relayed(form), "device": self.device}
            call = programs.jitted(function, *arguments, **settings)
            call = old_cache.compiled(call, *arguments) if old_cache.is_in_use() else call
            return jax.block_until_ready(call(*arguments))
