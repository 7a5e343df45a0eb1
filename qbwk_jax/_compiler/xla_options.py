"""What we ask of XLA's CPU compiler. An option that a release of it lacks is left out.

Three of them are `xla_backend_extra_options`. XLA_FLAGS would set those for all of a user's
programs, and JAX's `compiler_options` cannot hold a map. So we wrap the private function in which
JAX builds the options. Other compilations pass through unchanged. If JAX stops calling it, XLA
refuses the option, and we do without.
"""

import functools
from collections.abc import Mapping
from typing import Any

import jax

from qbwk_jax._compiler.jaxprs import equations, has_linear_algebra, is_plain

# Unrolled loops take twice as long to compile, and the lanes fill the vectors without.
_NO_UNROLLING = {"xla_cpu_disable_loop_unrolling": 1, "xla_cpu_disable_slp_vectorizer": 1}
# A whole loop as one kernel spares a launch for each fusion in it, and the set-up to compile that.
_WHOLE_LOOPS = {"xla_cpu_small_while_loop_byte_threshold": 2**60}
# Programs compile side by side already, and each further piece of one has a set-up of its own.
_ONE_PIECE = {"xla_cpu_parallel_codegen_split_count": 1, "xla_llvm_disable_expensive_passes": True}
# They compile a small kernel far sooner. Outside a whole loop, they vectorise no update in place.
_OLDER_EMITTERS = {"xla_cpu_use_fusion_emitters": False}
_NO_HOISTING = {"xla_disable_hlo_passes": "while-loop-invariant-code-motion"}
_WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}
_refused: set[str] = set()
_OPTION = "xla_backend_extra_options"
# The fields from CompileOptionsProto down to the map. Protocol buffers never renumber them.
_BUILD_OPTIONS, _DEBUG_OPTIONS, _EXTRA_OPTIONS = 3, 3, 500


def compile_with(options: dict[str, Any], lowered: Any) -> Any:
    while True:
        given = {name: value for name, value in options.items() if name not in _refused}
        try:
            return lowered.compile(given)
        except jax.errors.JaxRuntimeError as error:
            if not (named := [name for name in given if name in str(error)]):
                raise
            _refused.update(named)


def options_for(program: Any, hot: bool, hoisted: bool) -> dict[str, Any]:
    """What runs once is still optimised, or it would not round as `simulate` does."""
    if not hot:
        return {**_OLDER_EMITTERS, **_ONE_PIECE, **extra_options(_NO_UNROLLING)}
    if has_linear_algebra(program):
        return _WIDE_VECTORS
    return {
        **_WIDE_VECTORS,
        **_ONE_PIECE,
        **(_OLDER_EMITTERS if all(map(is_plain, equations(program))) else {}),
        **(_NO_HOISTING if hoisted else {}),
        **extra_options(_NO_UNROLLING | _WHOLE_LOOPS),
        "xla_cpu_experimental_ynn_fusion_type": "",  # A call to that library would split the loop.
    }


def extra_options(extras: Mapping[str, int]) -> dict[str, str]:
    """An entry for `compiler_options`."""
    _install()
    return {_OPTION: ",".join(f"{name}={value}" for name, value in extras.items())}


@functools.cache
def _install() -> None:
    try:
        from jax._src import compiler

        original: Any = compiler.get_compile_options
    except (ImportError, AttributeError):
        return

    @functools.wraps(original)
    def get_compile_options(*arguments: Any, **keywords: Any) -> Any:
        overrides = dict(keywords.get("env_options_overrides") or {})
        if (extras := overrides.pop(_OPTION, None)) is None:
            return original(*arguments, **keywords)
        options = original(*arguments, **keywords | {"env_options_overrides": overrides})
        # Two messages in a row parse as their merger.
        return options.ParseFromString(options.SerializeAsString() + _message(extras))

    compiler.get_compile_options = get_compile_options


def _message(extras: str) -> bytes:
    pairs = (entry.encode().partition(b"=") for entry in extras.split(","))
    entries = (
        _field(_EXTRA_OPTIONS, _field(1, name) + _field(2, value)) for name, _, value in pairs
    )
    return _field(_BUILD_OPTIONS, _field(_DEBUG_OPTIONS, b"".join(entries)))


def _field(number: int, content: bytes) -> bytes:
    return _varint(number << 3 | 2) + _varint(len(content)) + content


def _varint(number: int) -> bytes:
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + _varint(number >> 7)
