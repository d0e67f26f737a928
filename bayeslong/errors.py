"""The errors and warnings that bayeslong raises."""

__all__ = [
    "BayeslongError",
    "BayeslongWarning",
    "BoundaryWarning",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "EstimationError",
    "FileError",
    "FormulaError",
    "InferenceWarning",
    "LimitError",
    "OptionError",
]


class BayeslongError(ValueError):
    """Base class of every error that bayeslong raises on purpose."""


class DataError(BayeslongError):
    """The table cannot be used as it stands."""


class FormulaError(BayeslongError):
    """A formula cannot be parsed or evaluated."""


class OptionError(BayeslongError):
    """An argument has a value that is not allowed."""


class EstimationError(BayeslongError):
    """The estimate or test that was asked for does not exist for these data."""


class LimitError(BayeslongError):
    """The request is larger than a stated limit."""


class FileError(BayeslongError):
    """A fit cannot be saved, or a file cannot be loaded."""


class BayeslongWarning(UserWarning):
    """Base class of every warning that bayeslong gives."""


class DataWarning(BayeslongWarning):
    """The table was usable, but something in it deserves a look."""


class ConvergenceWarning(BayeslongWarning):
    """An optimiser or sampler did not converge."""


class BoundaryWarning(BayeslongWarning):
    """An estimate lies on the edge of its range."""


class InferenceWarning(BayeslongWarning):
    """An approximation behind a p-value, an interval or a comparison is doubtful."""
