"""The exceptions that users see. Each message names what is at fault and the remedy."""


class IsparseError(Exception):
    """Base of every error that this package raises on purpose."""


class ModelError(IsparseError, ValueError):
    """The model holds something that cannot be handled."""


class OptionError(IsparseError, ValueError):
    """An option is unknown, or its value is not allowed."""


class FormatError(IsparseError, ValueError):
    """A file is damaged, or is not of the expected kind."""


class SolverError(IsparseError, RuntimeError):
    """An underlying solver is missing, lacks a feature, or failed beyond repair."""


class MissingExtraError(IsparseError, ImportError):
    """An optional dependency is not installed."""
