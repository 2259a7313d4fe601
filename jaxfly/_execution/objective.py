"""Calling the user's functions on a batch of points."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxfly._core.tree import Node, PyTree, static
from jaxfly._search.readings import Outputs

Function = Callable[..., Any]

# JAX raises a plain TypeError for assigning into x, and its own subclasses for the rest.
_UNTRACEABLE = (TypeError, jax.errors.JAXIndexError)


class EachRun(Node):
    """Data of an objective with a row for each run. Runs take the rows in turn, round and round."""

    rows: PyTree

    def of(self, run: Any) -> PyTree:
        return jax.tree.map(lambda leaf: leaf[run % len(leaf)], self.rows)


class Objective(Node):
    fun: Partial
    constraints: Partial | None
    equalities: Partial | None
    args: tuple[Any, ...]
    batched: bool = static()
    at_once: int | None = static(default=None)  # points, where a whole batch would not fit

    @classmethod
    def of(
        cls, fun: Function, constraints: Any, equalities: Any, args: Any, batched: bool
    ) -> "Objective":
        return cls(
            _as_pytree("fun", fun),
            None if constraints is None else _as_pytree("constraints", constraints),
            None if equalities is None else _as_pytree("equalities", equalities),
            args if isinstance(args, tuple) else (args,),
            batched,
        )

    @property
    def owners(self) -> list[object]:
        """The user's objects, for as long as which a program may hold on to their data."""
        given = (self.fun, self.constraints, self.equalities)
        return [getattr(f.func, "__self__", f.func) for f in given if f is not None]

    def check_traceable_args(self) -> None:
        for path, leaf in jax.tree.leaves_with_path(self.args):
            try:
                jax.typeof(leaf)
            except TypeError:
                raise TypeError(
                    f"args{jax.tree_util.keystr(path)} is {leaf!r}, which JAX cannot trace. "
                    "Bind it with functools.partial, or pass jit=False."
                ) from None

    def in_jax(self, points: PyTree, keys: Array | None) -> Outputs:
        """Evaluate all `n` points, inside the compiled program."""

        def call(name: str, keys: Array | None) -> Array | None:
            if getattr(self, name) is None:
                return None

            def evaluate(x: PyTree, key: Array | None) -> Any:
                try:
                    returned = self._call(name, x, key)
                except Exception as error:
                    # NumPy wraps JAX's error in its own when a tracer is stored in an array.
                    if not any(isinstance(e, _UNTRACEABLE) for e in (error, error.__cause__)):
                        raise
                    raise TypeError(
                        f"JAX could not trace {name}: {str(error).strip().partition(chr(10))[0]}\n"
                        "If it is plain Python or NumPy, pass jit=False."
                    ) from error
                return _as_array(name, returned, jnp, n if self.batched else None)

            if self.batched:
                return evaluate(points, None if keys is None else keys[0])
            if self.at_once is not None:
                return lax.map(lambda one: evaluate(*one), (points, keys), batch_size=self.at_once)
            return jax.vmap(evaluate)(points, keys)

        n = len(jax.tree.leaves(points)[0])
        return self._outputs(call, keys)

    def in_python(self, points: PyTree, keys: Any, live: np.ndarray) -> Outputs:
        """Evaluate only the live points, as NumPy arrays. They may have several leading axes."""
        rows, rebuild = np.flatnonzero(live), jax.tree.structure(points).unflatten  # type: ignore[attr-defined]
        leaves = [
            np.reshape(np.asarray(p), (live.size, *p.shape[live.ndim :]))
            for p in jax.tree.leaves(points)
        ]

        def call(name: str, keys: Any) -> np.ndarray | None:
            if getattr(self, name) is None:
                return None
            # Indexing copies, so the function may write into what it is given.
            chosen = [leaf[rows] for leaf in leaves]
            own_keys = [None] * len(rows) if keys is None else keys.ravel()[rows]
            if self.batched:
                returned = self._call(name, rebuild(chosen), own_keys[0])
                found = _as_array(name, returned, np, len(rows))
            else:
                each = zip(map(rebuild, zip(*chosen, strict=True)), own_keys, strict=True)
                found = np.array(
                    [_as_array(name, self._call(name, *one), np, None) for one in each]
                )
            padded = np.zeros((live.size, *found.shape[1:]))
            padded[rows] = found
            return padded.reshape(*live.shape, *found.shape[1:])

        return self._outputs(call, keys)

    def _outputs(self, call: Callable[[str, Any], Any], keys: Any) -> Outputs:
        values = call("fun", keys)
        return Outputs(values, call("constraints", None), call("equalities", None))

    def _call(self, name: str, x: PyTree, key: Array | None) -> Any:
        return getattr(self, name)(x, *self.args, **({} if key is None else {"key": key}))


def _as_pytree(name: str, function: Any) -> Partial:
    if not callable(function):
        raise TypeError(f"{name} must be a function of x, got {function!r}.")
    return function if isinstance(function, Partial) else Partial(function)


def _as_array(name: str, returned: Any, xp: Any, batch: int | None) -> Any:
    """The objective's value, or the constraints' as a vector; for one point or for `batch`."""
    leading = () if batch is None else (batch,)
    try:
        array = xp.asarray(returned) if returned is not None else None
    except (TypeError, ValueError):
        array = None
    # NumPy files bfloat16 under kind V.
    if array is None or array.dtype.kind not in "biufV":
        wanted = "one real number" if name == "fun" else "an array of real numbers"
        raise TypeError(f"{name} must return {wanted}, got {returned!r}.")
    if array.shape[: len(leading)] != leading:
        raise ValueError(
            f"With batched=True, {name} must return a row for each of the {batch} points, "
            f"got shape {array.shape}."
        )
    if name != "fun":
        return array.reshape(*leading, array.size // (batch or 1))
    if array.size != (batch or 1):
        raise ValueError(
            f"fun must return a scalar for each point, got shape {array.shape}. Reduce it, "
            "with jnp.sum for example, or pass batched=True if it takes many points at once."
        )
    return array.reshape(leading)
