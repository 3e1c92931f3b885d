"""Turns users' arguments into arrays, or into errors that name the argument and the cure.

Shapes are checked always. Values are checked when they are concrete, so not under a JAX transform.
"""

import inspect
import operator
import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def labels(value: Any) -> tuple[Hashable, ...] | None:
    """The names of a frame's columns, or of a pandas row's entries; None for anything else."""
    names = getattr(value, "column_names", getattr(value, "columns", None))  # Arrow's come first
    if names is None and _is_pandas(value):
        names = value.index
    return None if names is None else tuple(names)


def selected(value: Any, names: list[Any]) -> Any:
    """The columns of a frame, or the entries of a row, with these names."""
    if _is_pandas(value):
        return value.loc[:, names] if value.ndim == 2 else value.loc[names]
    return value.select(names)


def has_gaps(value: Any) -> bool:
    """Whether it is of a kind that marks gaps in a way of its own."""
    return isinstance(value, np.ma.MaskedArray) or labels(value) is not None


def with_nan(value: Any) -> Any:
    """A masked array or a frame of numbers as floats, with NaN for its gaps; others as they are."""
    if isinstance(value, np.ma.MaskedArray) and value.dtype.kind in "fiub":
        return np.ma.filled(value.astype(np.float64), np.nan)
    if _is_pandas(value):
        value = value.convert_dtypes() if value.ndim == 1 else value  # a mixed frame's row
        if all(
            dtype.kind in "fiub" for dtype in (value.dtypes if value.ndim == 2 else [value.dtype])
        ):
            return value.to_numpy(np.float64, na_value=np.nan)
    return value


def _is_pandas(value: Any) -> bool:
    return hasattr(value, "iloc")


class Range(NamedTuple):
    """Where a setting is valid. Its owner declares that, and differences keep to it.

    Attributes:
        relative: Its size is its distance from the nearer end, as for a variance.
        unit: Its size otherwise, if that is not its own mean magnitude.
        tied: Equal numbers in a row stay equal.
    """

    low: Any
    high: Any = np.inf
    relative: bool = False
    unit: Any = None
    tied: bool = False


# Field metadata. The "range" may also be a function of the owner.
PROBABILITY = {"range": Range(0, 1)}
OPEN_PROBABILITY = {"range": Range(0, 1, relative=True)}
SCALE = {"range": Range(0, relative=True)}
PMFS = {"range": Range(0)}  # draws are in proportion to a row, so its sum need not stay 1


def is_traced(value: Any) -> bool:
    """Whether any part of `value` is a tracer."""
    if isinstance(value, list | tuple):
        return any(map(is_traced, value))
    return isinstance(value, jax.core.Tracer)


def numbers(name: str, value: Any) -> Any:
    """`value` as a NumPy array of real numbers, or as a JAX array if it is traced."""
    if is_traced(value):
        return jnp.asarray(value)
    if np.ma.is_masked(value):
        raise ValueError(f"{name} is a masked array with gaps; give a number for each of them")
    try:
        array = _to_numpy(value)
    except (TypeError, ValueError):
        array = np.asarray(None)
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        raise ValueError(
            f"{name} is {value!r:.60}; give a real number or a rectangular array of them"
        )
    return array


def data(name: str, value: Any, gap: float) -> Any:
    """`numbers`, for readings or reports: the gaps of a frame or a masked array become `gap`."""
    if not has_gaps(value):
        return numbers(name, value)
    array = numbers(name, with_nan(value))
    return np.where(np.isnan(array), gap, array)


def _to_numpy(value: Any) -> np.ndarray:
    if labels(value) is not None:
        return np.asarray(with_nan(value))
    if hasattr(value, "__dlpack__") and not isinstance(value, np.ndarray | Array):
        try:
            return np.from_dlpack(value, device="cpu")
        except (BufferError, RuntimeError, TypeError):
            pass  # DLPack refuses some read-only arrays, which __array__ still serves.
    return np.asarray(value)


def require(name: str, array: Any, valid: Callable[[Any], Any], cure: str) -> None:
    """Raise on the first entry of a concrete `array` that is not `valid`."""
    if is_traced(array):
        return
    array = np.asarray(array)
    bad = ~np.asarray(valid(array))
    if bad.any():
        where = np.unravel_index(bad.argmax(), bad.shape)
        index = f"[{', '.join(map(str, where))}]" if where else ""
        raise ValueError(f"{name}{index} is {array[where]!s}; {cure}")


def real(
    name: str,
    value: Any,
    valid: Callable[[Any], Any] = np.isfinite,
    cure: str = "give a finite number",
    *,
    scalar: bool = True,
) -> Array:
    """A finite array of JAX's default float type, judged after rounding to that type."""
    array = numbers(name, value)
    if scalar and array.ndim:
        raise ValueError(f"{name} has shape {array.shape}; give one number, and vmap for many")
    with np.errstate(over="ignore"):
        rounded = array.astype(jnp.result_type(float))
    # XLA takes subnormal numbers for 0.
    flushed = rounded * (abs(rounded) >= np.finfo(rounded.dtype).tiny)
    require(name, array, lambda a: np.isfinite(a) & valid(a), cure)
    require(
        name,
        array,
        lambda _: np.isfinite(rounded) & valid(flushed),
        f"{rounded.dtype} cannot hold it: rescale it, or set JAX_ENABLE_X64=1",
    )
    return jnp.asarray(rounded)


def probability(name: str, value: Any, *, scalar: bool = True) -> Array:
    """A number in [0, 1]."""
    cure = "give a probability from 0 to 1"
    return real(name, value, lambda a: (a >= 0) & (a <= 1), cure, scalar=scalar)


def open_probability(name: str, value: Any, *, scalar: bool = True) -> Array:
    """A number in (0, 1)."""
    cure = "give a probability strictly between 0 and 1"
    return real(name, value, lambda a: (a > 0) & (a < 1), cure, scalar=scalar)


def positive(name: str, value: Any, *, scalar: bool = True) -> Array:
    """A finite number above 0."""
    return real(name, value, lambda a: a > 0, "give a finite number above 0", scalar=scalar)


def stochastic_rows(
    name: str, value: Any, n_words: int | None = None, n_sensors: int | None = None
) -> Array:
    """A matrix whose rows are pmfs; given `n_words`, a square one of that size.

    Given `n_sensors` too, it may be one such matrix for each sensor.
    """
    matrix = probability(name, value, scalar=False)
    if n_sensors and matrix.ndim > 2:
        if matrix.shape != (stack := (n_sensors, n_words, n_words)):
            raise ValueError(
                f"{name} has shape {matrix.shape}; give {stack[1:]}, or one per sensor: {stack}"
            )
    elif matrix.ndim != 2:
        raise ValueError(f"{name} has shape {matrix.shape}; give a matrix with a pmf in each row")
    if not is_traced(matrix):
        sums = np.asarray(matrix, np.float64).sum(-1)
        cure = "divide each row by its sum, so that it adds up to 1"
        require(f"the sum of {name}", sums, lambda s: abs(s - 1) < 1e-5, cure)
    if n_words is not None and matrix.ndim == 2:
        word_shape(name, matrix, (n_words, n_words))
    return matrix


def word_shape(name: str, matrix: Array, shape: tuple[int, int]) -> None:
    """Check the shape of a matrix with a column for each word."""
    if matrix.shape != shape:
        raise ValueError(f"{name} has shape {matrix.shape}; give {shape}, for {shape[1]} words")


def booleans(name: str, value: Any) -> Any:
    """One boolean, or one per round."""
    array = numbers(name, value)
    if array.ndim > 1:
        raise ValueError(f"{name} has shape {array.shape}; give one boolean, or one per round")
    require(name, array, lambda h: (h == 0) | (h == 1), "give True or False")
    return array.astype(bool)


def integer(name: str, value: Any, low: int, high: int) -> int:
    """A whole number from `low` to `high`; 1e6 counts as one."""
    try:
        whole = int(value) if isinstance(value, float) and value.is_integer() else value
        whole = operator.index(whole)
    except TypeError:
        whole = None
    if whole is None or isinstance(value, bool) or not low <= whole <= high:
        raise ValueError(f"{name} is {value!r}; give a whole number from {low:,} to {high:,}")
    return whole


def flag(name: str, value: Any) -> bool:
    """True or False."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} is {value!r}; give True or False")
    return bool(value)


def choice(name: str, value: Any, options: Sequence[str]) -> str:
    """One of a few strings."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} is {value!r}; give one of {', '.join(map(repr, options))}")
    return value


def provides(name: str, value: Any, attributes: Sequence[str], example: str) -> None:
    """Check by its attributes that `value` is the kind of object wanted."""
    missing = [attribute for attribute in attributes if not hasattr(value, attribute)]
    if missing or isinstance(value, type):
        fault = f"which has no {missing[0]}" if missing else "a class"
        raise ValueError(f"{name} is {value!r:.60}, {fault}; give an object like {example}")


def instance(name: str, value: Any, kind: type, example: str) -> None:
    """Check that `value` is of one of jaxdet's classes, for which nothing else can stand in."""
    if not isinstance(value, kind):
        raise ValueError(f"{name} is {value!r:.60}; give a {kind.__name__}, like {example}")


def random_key(value: Any, name: str = "key") -> Array:
    """One JAX random key, typed or raw."""
    dtype = getattr(value, "dtype", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and value.shape == ():
        return value
    if dtype == np.uint32 and value.ndim == 1:
        return jax.random.wrap_key_data(value)
    raise ValueError(f"{name} is {value!r:.60}; give one JAX key, such as jax.random.key(0)")


def warn(message: str) -> None:
    """A warning at the user's own line, so that Python shows it once for each."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("jaxdet."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def never_nan(values: Array, message: str) -> Array:
    """`values`, or an error if one is NaN.

    Under `jit` it comes when the program runs, on a CPU. An accelerator would have to wait for the
    host, so there the NaN stays.
    """

    def one_or_error(broken: Any) -> np.ndarray:
        if np.any(broken):
            raise ValueError(message)
        return np.ones(np.shape(broken), np.int8)

    if not is_traced(values):
        one_or_error(np.isnan(np.asarray(values)))
        return values
    one = np.ones((), np.int8)
    return values * jax.lax.platform_dependent(
        jnp.isnan(values).any(),
        cpu=lambda broken: jax.pure_callback(one_or_error, one, broken, vmap_method="expand_dims"),
        default=lambda _: jnp.asarray(one),
    )
