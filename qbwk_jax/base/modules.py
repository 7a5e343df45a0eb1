"""The base of the library's objects: an Equinox module whose methods `jax.jit` accepts."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax

from qbwk_jax.base import display


class _Method(eqx.Module):
    """A bound method as a pytree. Equinox's own hashes its object's arrays, which fails."""

    method: Any

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.method(*arguments, **keywords)

    def __getattr__(self, name: str) -> Any:
        if name in ("__self__", "__func__", "__wrapped__", "__name__", "__qualname__"):
            return getattr(self.method, name)
        raise AttributeError(name)

    def __hash__(self) -> int:
        return hash((self.method.__func__, id(self.method.__self__)))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, _Method)
            and self.method.__func__ is other.method.__func__
            and self.method.__self__ is other.method.__self__
        )


_Method.__doc__ = property(lambda self: self.method.__doc__)  # type: ignore[assignment]


class Module(eqx.Module):
    def __repr__(self) -> str:
        return display.of_fields(self)

    if not TYPE_CHECKING:  # A type checker would take this to mean that every attribute exists.

        def __getattribute__(self, name: str) -> Any:
            value = super().__getattribute__(name)
            if isinstance(value, eqx.Module) and getattr(value, "__self__", None) is self:
                return _Method(value)
            return value


def overrides(instance: object, *methods: str) -> bool:
    """Whether any of these methods comes from a class of the user's, which no path may bypass."""
    kinds = type(instance).__mro__
    owners = (next((kind for kind in kinds if name in vars(kind)), None) for name in methods)
    return any(kind and not kind.__module__.startswith("qbwk_jax.") for kind in owners)


def has_shape(leaf: Any) -> bool:
    """Whether a leaf of an object is an array, or stands for one."""
    return eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)


def optional_flag() -> Any:
    """A field that is None unless it is set, which leaves an object as earlier stores know it."""
    return eqx.field(static=True, default=None, kw_only=True, converter=lambda x: bool(x) or None)
