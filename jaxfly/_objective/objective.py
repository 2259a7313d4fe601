"""The user's functions, and calling them on a batch inside a compiled program."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxfly._core import checks
from jaxfly._core.order import Order, in_order, in_order_of, skeleton
from jaxfly._core.squares import Loss, flat
from jaxfly._core.tree import Node, PyTree, static, take
from jaxfly._objective.residuals import as_residuals
from jaxfly._objective.returns import as_array, value_and_aux, warn_if_true_or_false
from jaxfly._objective.rules import Rule, as_pytree, rules_of
from jaxfly._search.readings import Outputs
from jaxfly.parts import random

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
    rules: tuple[Rule, ...]
    args: tuple[Any, ...]
    batched: bool = static()
    has_aux: bool = static()
    loss: Loss | None = None  # if `fun` returns residuals
    order: Order = static(default=None)  # of a point's dicts
    warns: bool = static(default=True)
    at_once: int | None = static(default=None)  # points, where a whole batch would not fit

    @classmethod
    def of(
        cls,
        fun: Function,
        constraints: Any = None,
        equalities: Any = None,
        args: Any = (),
        batched: bool = False,
        has_aux: bool = False,
    ) -> "Objective":
        rules = rules_of("constraints", constraints) + rules_of("equalities", equalities)
        args = args if isinstance(args, tuple) else (args,)
        return cls(as_pytree("fun", fun), rules, args, bool(batched), bool(has_aux))

    def without_fun(self) -> "Objective":
        return self.replace(
            fun=Partial(_zeros if self.batched else _zero), has_aux=False, loss=None
        )

    def with_dicts_like(self, original: "Objective") -> "Objective":
        return in_order_of(skeleton(original, lambda node: isinstance(node, EachRun)), self)

    @property
    def keeps_feasible(self) -> bool:
        return any(rule.keep_feasible for rule in self.rules)

    def check_traceable_args(self) -> None:
        for path, leaf in jax.tree.leaves_with_path(self.args):
            name = f"args{jax.tree_util.keystr(path)}"
            if isinstance(leaf, np.ma.MaskedArray):
                raise TypeError(
                    f"{name} is a masked array, and JAX has no masks. Pass its .filled(0) and its "
                    ".mask apart, or its .compressed(), or pass jit=False."
                )
            try:
                jax.typeof(leaf)
            except OverflowError:
                raise ValueError(
                    f"{name} is {leaf!r}, beyond {jnp.result_type(int)}. Pass it as a float, or "
                    f"{checks.USE_X64}."
                ) from None
            except TypeError:
                mend = "Convert it with np.asarray"
                if not hasattr(leaf, "__array__") or isinstance(leaf, np.ndarray):
                    mend = "Bind it with functools.partial"
                raise TypeError(
                    f"{name} is {leaf!r}, which JAX cannot trace. {mend}, or pass jit=False."
                ) from None

    def call(self, x: PyTree, key: Any) -> tuple[Any, Any]:
        """`fun`'s value and aux, unchecked."""
        return value_and_aux(self._returned(x, key), self.has_aux)

    def aux_at(self, x: PyTree, key: Array | None) -> PyTree:
        aux = self.call(in_order(self.order, take(x, None) if self.batched else x), key)[1]
        return take(aux, 0) if self.batched else aux

    def in_jax(self, points: PyTree, keys: Array | None) -> Outputs:
        """Evaluate all `n` points."""
        if self.batched:
            n = len(jax.tree.leaves(points)[0])
            return self._outputs(points, None if keys is None else keys[0], n)
        if self.at_once is not None:
            return lax.map(lambda one: self._outputs(*one), (points, keys), batch_size=self.at_once)
        return jax.vmap(self._outputs)(points, keys)

    def _returned(self, x: PyTree, key: Any) -> Any:
        return self.fun(x, *self.args, **({} if key is None else {"key": key}))

    def _outputs(self, x: PyTree, key: Array | None, batch: int | None = None) -> Outputs:
        with _tracing("fun" if self.loss is None else "residuals"):
            returned = self._returned(in_order(self.order, x), key)
        values, residuals = self.checked(value_and_aux(returned, self.has_aux)[0], jnp, batch)
        parts = [
            rule.split(self.measure(rule, x, jnp, batch, self.warns), jnp) for rule in self.rules
        ]
        with jax.numpy_dtype_promotion("standard"):
            limits = (jnp.concatenate(kind, axis=-1) for kind in zip(*parts, strict=True))
            return Outputs(values, *limits).replace(residuals=residuals)

    def checked(self, returned: Any, xp: Any, batch: int | None) -> tuple[Any, PyTree]:
        """The value at one point or at `batch`, and in a fit the residuals."""
        if self.loss is None:
            return as_array("fun", returned, xp, batch), None
        residuals = as_residuals(returned, xp, batch)
        # They have several readers, into each of which XLA would copy the user's model.
        residuals = jax.tree.map(random.kept, residuals) if xp is jnp else residuals
        with jax.numpy_dtype_promotion("standard"), np.errstate(all="ignore"):
            return self.loss.total(flat(residuals, xp, batch is not None), xp), residuals

    def measure(self, rule: Rule, x: PyTree, xp: Any, batch: int | None, warns: bool) -> Any:
        """A rule's values at one point or at `batch`. SciPy's kind takes them one at a time."""
        if rule.sides is not None and batch is not None:
            one = functools.partial(self.measure, rule, xp=xp, batch=None, warns=warns)
            if xp is jnp:
                return jax.vmap(one)(x)
            return np.array([one(take(x, row)) for row in range(batch)])
        with _tracing(rule.name) if xp is jnp else contextlib.nullcontext():
            returned = rule(in_order(self.order, x), self.args)
        values = as_array(rule.name, returned, xp, batch)
        if warns:
            warn_if_true_or_false(rule.name, returned)
        return values


def _zero(x: PyTree, *args: Any) -> float:
    return 0.0


def _zeros(x: PyTree, *args: Any) -> np.ndarray:
    return np.zeros(len(jax.tree.leaves(x)[0]))


@contextlib.contextmanager
def _tracing(name: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        # NumPy wraps JAX's error in its own when a tracer is stored in an array.
        if not any(isinstance(e, _UNTRACEABLE) for e in (error, error.__cause__)):
            raise
        raise TypeError(
            f"JAX could not trace {name}: {str(error).strip().partition(chr(10))[0]}\n"
            "If it is plain Python or NumPy, pass jit=False."
        ) from error
