"""Imports of optional dependencies."""

import importlib
from types import ModuleType

from pyomo_isparse.errors import MissingExtraError


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise MissingExtraError(
            f"This needs {package}, which the '{extra}' extra provides. Run "
            f'`pip install ".[{extra}]"` in a checkout of pyomo-isparse, or '
            f"`pip install {package}`."
        ) from error
