"""Calling the user's functions on a batch of points."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxfly._core.tree import Node, PyTree, static, take

Function = Callable[..., Any]

# JAX raises a plain TypeError for assigning into x, and its own subclasses for the rest.
_UNTRACEABLE = (TypeError, jax.errors.JAXIndexError)


class Outputs(Node):
    """What the user's functions returned for `n` points: shapes `(n,)`, `(n, m)` and `(n, k)`."""

    values: Array
    constraints: Array | None = None
    equalities: Array | None = None

    @property
    def count(self) -> int:
        """How many constraints a point has, equalities included."""
        return sum(c.shape[-1] for c in (self.constraints, self.equalities) if c is not None)


class _Same:
    """Lets `jit` tell functions apart by identity, even unhashable ones."""

    def __init__(self, function: Function) -> None:
        self.function = function
        is_method = inspect.ismethod(function)
        self.identity = (id(function.__self__), function.__func__) if is_method else id(function)  # type: ignore[attr-defined]

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        return self.function(*args, **keywords)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.identity == other.identity

    def __hash__(self) -> int:
        return hash(self.identity)


class Objective(Node):
    fun: Partial
    constraints: Partial | None
    equalities: Partial | None
    args: tuple[Any, ...]
    noisy: bool = static()
    batched: bool = static()

    @classmethod
    def of(
        cls, fun: Function, constraints: Any, equalities: Any, args: Any, noisy: bool, batched: bool
    ) -> "Objective":
        return cls(
            _as_pytree("fun", fun),
            None if constraints is None else _as_pytree("constraints", constraints),
            None if equalities is None else _as_pytree("equalities", equalities),
            args if isinstance(args, tuple) else (args,),
            noisy,
            batched,
        )

    def check_traceable_args(self) -> None:
        for path, leaf in jax.tree.leaves_with_path(self.args):
            try:
                jax.typeof(leaf)
            except TypeError:
                raise TypeError(
                    f"args{jax.tree_util.keystr(path)} is {leaf!r}, which JAX cannot trace. "
                    "Bind it with functools.partial, or pass jit=False."
                ) from None

    def in_jax(self, points: PyTree, keys: Array) -> Outputs:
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
            return jax.vmap(evaluate)(points, keys)

        n = len(keys)
        return self._outputs(call, keys)

    def in_python(self, points: PyTree, keys: Any, live: np.ndarray) -> Outputs:
        """Evaluate only the live points, as NumPy arrays. At least one must be live."""
        rows = np.flatnonzero(live)

        def call(name: str, keys: Any) -> np.ndarray | None:
            if getattr(self, name) is None:
                return None

            def evaluate(at: Any, n: int | None) -> np.ndarray:
                # A copy, so that the function may write into it.
                x = jax.tree.map(lambda leaf: leaf.copy(), take(points, at))
                key = None if keys is None else keys[at if n is None else at[0]]
                return _as_array(name, self._call(name, x, key), np, n)

            if self.batched:
                found = evaluate(rows, len(rows))
            else:
                found = np.stack([evaluate(row, None) for row in rows])
            padded = np.zeros((len(live), *found.shape[1:]))
            padded[rows] = found
            return padded

        return self._outputs(call, keys)

    def _outputs(self, call: Callable[[str, Any], Any], keys: Any) -> Outputs:
        values = call("fun", keys if self.noisy else None)
        return Outputs(values, call("constraints", None), call("equalities", None))

    def _call(self, name: str, x: PyTree, key: Array | None) -> Any:
        return getattr(self, name)(x, *self.args, **({} if key is None else {"key": key}))


def _as_pytree(name: str, function: Any) -> Partial:
    if not callable(function):
        raise TypeError(f"{name} must be a function of x, got {function!r}.")
    return function if isinstance(function, Partial) else Partial(_Same(function))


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
