"""What the installed numba can do for us, since a release may rename any name of its inside.

The modules that use such names are imported only if `OBSTACLE` is None. Without them the events
engine still runs, with its kernels compiled if numba's public interface works, and else as Python.
"""

import pkgutil
import warnings
from collections.abc import Iterator
from typing import Any

import numba
import numba.extending
import numpy as np

LOW_LEVEL_NAMES = {
    "llvmlite.ir": "Branch ConditionalBranch IntType",
    "llvmlite.ir:IRBuilder": (
        "bitcast block extract_value fma gep insert_value inttoptr module ptrtoint select"
    ),
    "numba.core.base:BaseContext": (
        "cast compile_internal enable_nrt get_constant get_constant_generic get_data_type "
        "get_dummy_value make_optional_none make_tuple nrt pack_value unpack_value"
    ),
    "numba.core.callconv:CPUCallConv": "call_function get_function_type",
    "numba.core.codegen": "JITCodeLibrary",
    "numba.core.codegen:JITCodeLibrary": (
        "_finalize_final_module _finalized _optimize_final_module add_ir_module codegen "
        "enable_object_caching get_pointer_to_function"
    ),
    "numba.core.compiler": "Compiler",
    "numba.core.compiler:Compiler": "compile_extra",
    "numba.core.cpu:CPUContext": "call_conv",
    "numba.core.datamodel": "default_manager",
    "numba.core.dispatcher:Dispatcher": "compile",
    "numba.core.errors": "NumbaWarning TypingError",
    "numba.core.imputils": "impl_ret_borrowed",
    "numba.core.runtime.context:NRTContext": "decref incref",
    "numba.core.typeconv": "Conversion",
    "numba.core.types": (
        "Any Array BaseAnonymousTuple BaseNamedTuple BaseTuple Boolean Float Integer "
        "IntegerLiteral List NamedTuple NoneType NumPyRandomGeneratorType Number Optional Record "
        "SliceLiteral StringLiteral Tuple Type UniTuple UnicodeType float64 int32 int64 intp none "
        "unliteral"
    ),
    "numba.core.typing.context:BaseContext": "unify_types",
    "numba.core.typing.templates": "AttributeTemplate",
    "numba.extending": (
        "infer_getattr intrinsic is_jitted lower_builtin lower_cast lower_getattr "
        "lower_getattr_generic models overload overload_attribute overload_method "
        "register_jitable register_model type_callable unbox"
    ),
    "numba.extending:models": "PrimitiveModel StructModel",
    "numba.extending:models.StructModel": "get_field_position",
}
"""By their home, all that the compiled engine uses. A test holds this to the source."""


def _missing_names() -> Iterator[str]:
    for home, names in LOW_LEVEL_NAMES.items():
        try:
            owner = pkgutil.resolve_name(home if ":" in home else f"{home}:")
        except (ImportError, AttributeError):
            yield home
        else:
            yield from (f"{home}.{name}" for name in names.split() if not hasattr(owner, name))


def _compiles_at_all() -> bool:
    def add_up(values: Any, weight: Any) -> Any:
        for value in values.copy()[1:]:
            values[0] += value if weight is None else helper(weight * value)
        return values

    try:
        with warnings.catch_warnings(action="ignore"):
            helper = numba.extending.register_jitable(lambda value: abs(value))
            return hasattr(numba.extending, "overload") and numba.njit(add_up)(np.ones(2), 1)[0] > 1
    except Exception:
        return False


def _obstacle() -> str | None:
    if name := next(_missing_names(), None):
        return f"the installed numba ({numba.__version__}) lacks {name.replace(':', '.')}"
    return None


OBSTACLE = _obstacle()
"""Why nothing but kernels can be compiled, or None."""
HINT = "Get a numba that works by repeating the command that installed cpssim"
_DISABLED = getattr(numba.config, "DISABLE_JIT", False)
COMPILES_OBJECTS = not (OBSTACLE or _DISABLED)
COMPILES_KERNELS = not _DISABLED and (not OBSTACLE or _compiles_at_all())
is_jitted = getattr(numba.extending, "is_jitted", lambda value: False)
