"""A job as bytes for a worker, with any code of the user's that the worker cannot import."""

import dataclasses
import io
import sys
from collections.abc import Callable
from typing import Any

import cloudpickle
import equinox as eqx
import jax

from qbwk_jax.files.own_code import LOCAL_MODULES
from qbwk_jax.simulation.job import Job


def packed(job: Job) -> bytes:
    for name in LOCAL_MODULES & sys.modules.keys():
        cloudpickle.register_pickle_by_value(sys.modules[name])
    buffer = io.BytesIO()
    _Pickler(buffer).dump(jax.device_get(job))
    return buffer.getvalue()


class _Pickler(cloudpickle.Pickler):
    """cloudpickle makes an empty class and then fills it, but Equinox reads fields only once.

    So a class that is sent by value would be a pytree without leaves, and its objects would fall
    back on their defaults in silence.
    """

    def reducer_override(self, value: Any) -> Any:
        reduced = super().reducer_override(value)
        if reduced is NotImplemented or not (
            isinstance(value, type) and issubclass(value, eqx.Module)
        ):
            return reduced
        fields = {f.name: bool(f.metadata.get("static")) for f in dataclasses.fields(value)}
        return _with_fields, (*reduced[:2], fields), *reduced[2:]


def _with_fields(make: Callable[..., type], arguments: tuple, static: dict[str, bool]) -> type:
    (namespace,) = (argument for argument in arguments if isinstance(argument, dict))
    namespace |= {name: eqx.field(static=static[name], kw_only=True) for name in static}
    namespace["__annotations__"] = dict.fromkeys(static, Any)
    return make(*arguments)
