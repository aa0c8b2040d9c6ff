"""Exact derivatives of NumPy arithmetic, by forward-mode dual numbers."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import special

from marreg._typing import Floats

_Slope = Callable[..., Any]


def exact_jacobian(
    f: Callable[[list[Any]], Any], params: Floats | list[Any], rows: int
) -> Floats | None:
    """The derivatives of f, (rows, p), or None if it does something that has no rule here.

    f takes a list of p parameters and returns a scalar or `rows` values. A parameter may have a
    value for each row; each row's derivative is then in its own value.
    """
    jacobian = np.zeros((rows, len(params)), order="F")
    try:
        with np.errstate(all="ignore"):
            result = f([Dual(np.float64(value), {k: 1.0}) for k, value in enumerate(params)])
        if not isinstance(result, Dual):
            return None
        for k, partial in result.partials.items():
            jacobian[:, k] = partial
    except Exception:
        # f may fail on a dual number in any way. A fault of its own shows again on floats.
        return None
    return jacobian


class Dual(NDArrayOperatorsMixin):
    """A value with its derivatives, keyed by the position of each parameter it depends on."""

    __slots__ = ("partials", "value")

    def __init__(self, value: Any, partials: dict[int, Any]) -> None:
        self.value = value
        self.partials = partials

    def __array__(self, *args: Any, **kwargs: Any) -> Any:
        raise TypeError("Conversion to an array would lose the derivatives.")

    def __bool__(self) -> bool:
        return bool(self.value)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        if method != "__call__" or kwargs:
            return NotImplemented
        values = [_value_of(item) for item in inputs]
        if ufunc in _PIECEWISE_CONSTANT:
            return ufunc(*values)
        if ufunc not in _SLOPES:
            return NotImplemented
        result = ufunc(*values)
        partials: dict[int, Any] = {}
        for item, rule in zip(inputs, _SLOPES[ufunc], strict=True):
            if isinstance(item, Dual):
                slope = rule(result, *values)
                for k, inner in item.partials.items():
                    term = _chain(slope, inner)
                    partials[k] = partials[k] + term if k in partials else term
        return Dual(result, partials)

    def __array_function__(self, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return _FUNCTIONS[func](*args, **kwargs) if func in _FUNCTIONS else NotImplemented


def _value_of(item: Any) -> Any:
    if isinstance(item, Dual):
        return item.value
    # The rules negate and subtract, which booleans and unsigned integers do not survive.
    return np.asarray(item, dtype=np.float64)


def _chain(slope: Any, inner: Any) -> Any:
    """The product, with 0 times infinity as 0: the limit in (0/b)**c and 1/(1 + exp(1000 b))."""
    if type(inner) is float and inner == 1.0:
        return slope
    if type(slope) is float:
        return inner if slope == 1.0 else slope * inner
    term = slope * inner
    if np.isnan(term).any():
        return np.where((slope == 0) | (inner == 0), 0.0, term)
    return term


def _where(condition: Any, chosen: Any, other: Any) -> Dual:
    mask = condition.value if isinstance(condition, Dual) else condition
    first, second = (item.partials if isinstance(item, Dual) else {} for item in (chosen, other))
    partials = {k: np.where(mask, first.get(k, 0.0), second.get(k, 0.0)) for k in first | second}
    return Dual(np.where(mask, _value_of(chosen), _value_of(other)), partials)


def _clip(a: Any, a_min: Any = None, a_max: Any = None) -> Any:
    raised = a if a_min is None else np.maximum(a, a_min)
    return raised if a_max is None else np.minimum(raised, a_max)


def _above(a: Any, b: Any) -> Any:
    """A tie gets half of each side's slope, as it does from a central difference."""
    return (a > b) + 0.5 * (a == b)


def _normal_density(a: Any) -> Any:
    return np.exp(-0.5 * a * a) / np.sqrt(2 * np.pi)


_POWER: tuple[_Slope, ...] = (
    lambda out, a, b: _chain(b, a ** (b - 1)),
    lambda out, a, b: _chain(out, np.log(a)),
)
_MAXIMUM: tuple[_Slope, ...] = (lambda out, a, b: _above(a, b), lambda out, a, b: _above(b, a))

# For each argument of a function, its slope given the result and the arguments.
_SLOPES: dict[Any, tuple[_Slope, ...]] = {
    np.add: (lambda out, a, b: 1.0, lambda out, a, b: 1.0),
    np.subtract: (lambda out, a, b: 1.0, lambda out, a, b: -1.0),
    np.multiply: (lambda out, a, b: b, lambda out, a, b: a),
    np.divide: (lambda out, a, b: 1 / b, lambda out, a, b: -out / b),
    np.remainder: (lambda out, a, b: 1.0, lambda out, a, b: -(a // b)),
    np.power: _POWER,
    np.float_power: _POWER,
    np.maximum: _MAXIMUM,
    np.minimum: _MAXIMUM[::-1],
    np.hypot: (lambda out, a, b: _chain(a, 1 / out), lambda out, a, b: _chain(b, 1 / out)),
    np.arctan2: (lambda out, a, b: b / (a * a + b * b), lambda out, a, b: -a / (a * a + b * b)),
    np.logaddexp: (lambda out, a, b: np.exp(a - out), lambda out, a, b: np.exp(b - out)),
    np.positive: (lambda out, a: 1.0,),
    np.negative: (lambda out, a: -1.0,),
    np.absolute: (lambda out, a: np.sign(a),),
    np.fabs: (lambda out, a: np.sign(a),),
    np.reciprocal: (lambda out, a: -out * out,),
    np.square: (lambda out, a: 2 * a,),
    np.sqrt: (lambda out, a: 0.5 / out,),
    np.cbrt: (lambda out, a: 1 / (3 * out * out),),
    np.exp: (lambda out, a: out,),
    np.exp2: (lambda out, a: out * np.log(2),),
    np.expm1: (lambda out, a: np.exp(a),),
    np.log: (lambda out, a: 1 / a,),
    np.log2: (lambda out, a: 1 / (a * np.log(2)),),
    np.log10: (lambda out, a: 1 / (a * np.log(10)),),
    np.log1p: (lambda out, a: 1 / (1 + a),),
    np.sin: (lambda out, a: np.cos(a),),
    np.cos: (lambda out, a: -np.sin(a),),
    np.tan: (lambda out, a: 1 + out * out,),
    np.arcsin: (lambda out, a: 1 / np.sqrt(1 - a * a),),
    np.arccos: (lambda out, a: -1 / np.sqrt(1 - a * a),),
    np.arctan: (lambda out, a: 1 / (1 + a * a),),
    np.sinh: (lambda out, a: np.cosh(a),),
    np.cosh: (lambda out, a: np.sinh(a),),
    np.tanh: (lambda out, a: np.cosh(a) ** -2,),
    np.arcsinh: (lambda out, a: 1 / np.hypot(a, 1),),
    np.arccosh: (lambda out, a: 1 / np.sqrt(a * a - 1),),
    np.arctanh: (lambda out, a: 1 / (1 - a * a),),
    special.expit: (lambda out, a: out * special.expit(-a),),
    special.logit: (lambda out, a: 1 / (a * (1 - a)),),
    special.erf: (lambda out, a: 2 / np.sqrt(np.pi) * np.exp(-a * a),),
    special.erfc: (lambda out, a: -2 / np.sqrt(np.pi) * np.exp(-a * a),),
    special.ndtr: (lambda out, a: _normal_density(a),),
    special.ndtri: (lambda out, a: 1 / _normal_density(out),),
    special.gamma: (lambda out, a: out * special.digamma(a),),
    special.gammaln: (lambda out, a: special.digamma(a),),
}

_PIECEWISE_CONSTANT = frozenset(
    {np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal}
    | {np.sign, np.floor, np.ceil, np.rint, np.trunc, np.floor_divide, np.heaviside}
    | {np.isfinite, np.isinf, np.isnan}
)

_FUNCTIONS: dict[Any, Callable[..., Any]] = {np.where: _where, np.clip: _clip}
