"""The errors and warnings that bayeslong raises.

Every error is a `BayeslongError`, and so a `ValueError`. Every warning is a `BayeslongWarning`,
which Python's `warnings` module can silence or turn into an error.
"""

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
    """Base class of every error that bayeslong raises on purpose.

    It is a `ValueError`. Catch it to skip the data sets that a model cannot fit, without hiding
    the mistakes in your own code.
    """


class DataError(BayeslongError):
    """The table cannot be used as it stands.

    For example, a column of numbers holds text, or a count is negative. The message names the
    column, the value and a remedy.
    """


class FormulaError(BayeslongError):
    """A formula cannot be parsed or evaluated.

    For example, its brackets do not match, or it has a term that the model does not take.
    """


class OptionError(BayeslongError):
    """An argument has a value that is not allowed.

    The message says what is allowed, or names the nearest spelling.
    """


class EstimationError(BayeslongError):
    """The estimate or test that was asked for does not exist for these data.

    For example, a GEE's working correlation is not positive definite. A search that merely fails
    to converge gives a `ConvergenceWarning` instead.
    """


class LimitError(BayeslongError):
    """The request is larger than a stated limit.

    It is raised before the memory is taken. The message names the limit in `bl.limits`, which you
    can raise by assigning to it.
    """


class FileError(BayeslongError):
    """A fit cannot be saved, or a file cannot be loaded.

    For example, the file is damaged, a newer release wrote it, or its formula calls a function
    that you have not passed to `bl.load`.
    """


class BayeslongWarning(UserWarning):
    """Base class of every warning that bayeslong gives.

    To stop a script at the first of them, call
    `warnings.simplefilter("error", bl.errors.BayeslongWarning)`.
    """


class DataWarning(BayeslongWarning):
    """The table was usable, but something in it deserves a look.

    For example, a value such as -99 looks like a code for a missing one. The value is used as it
    stands.
    """


class ConvergenceWarning(BayeslongWarning):
    """An optimiser or sampler did not converge.

    The result's `converged` is then false, and its numbers should not be reported. The message
    gives the likely cause, such as separation.
    """


class BoundaryWarning(BayeslongWarning):
    """An estimate lies on the edge of its range.

    For example, a variance is estimated as zero. `fit.boundary` lists the parameters concerned,
    for which Wald's intervals do not hold.
    """


class InferenceWarning(BayeslongWarning):
    """An approximation behind a p-value, an interval or a comparison is doubtful.

    For example, there are too few subjects for a robust test. The message says what to use
    instead, where there is a better method.
    """
