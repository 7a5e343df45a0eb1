"""The base of the library's objects: an Equinox module whose methods `jax.jit` accepts."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax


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
    if not TYPE_CHECKING:  # A type checker would take this to mean that every attribute exists.

        def __getattribute__(self, name: str) -> Any:
            value = super().__getattribute__(name)
            if isinstance(value, eqx.Module) and getattr(value, "__self__", None) is self:
                return _Method(value)
            return value


def has_shape(leaf: Any) -> bool:
    """Whether a leaf of an object is an array, or stands for one."""
    return eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)
