"""Sizes past which a request is refused before anything is allocated.

They lie far above ordinary use. A request past one raises `LimitError`, whose message names the
limit and a way round it. On a machine with the memory to spare, raise a limit by assigning to it,
as in ``bl.limits.DESIGN_CELLS = 10**9``.

Attributes
----------
DESIGN_CELLS : int, default 300_000_000
    The rows times the columns of a design matrix, or of another working array. A cell is 8 bytes.
DESIGN_COLUMNS : int, default 5_000
    The columns of a design matrix. Fitting takes time in proportion to their cube.
FORMULA_LENGTH : int, default 100_000
    The characters of one formula, as it is written.
FORMULA_DEPTH : int, default 100
    How deeply brackets may be nested in a formula.
JOINT_VISITS : int, default 1_000
    The visits of one subject in a `JointModel` or an `MMRM`. Time grows with their cube.
COVARIANCE_PARAMETERS : int, default 1_500
    The covariance parameters of an `MMRM`. An unstructured matrix of 40 visits has 820.
PATHS : int, default 100_000
    The paths that an `ALR` enumerates for one subject.
SUBSETS : int, default 100_000
    The models that a search of subsets or degrees fits.
QUADRATURE_POINTS : int, default 100
    The Gauss-Hermite points for each random effect.
DRAW_CELLS : int, default 100_000_000
    The draws times the rows of a simulation, or of a posterior's pointwise log-likelihoods.
FILE_BYTES : int, default 8_000_000_000
    The bytes of a saved file, once it is unpacked.
"""

DESIGN_CELLS = 300_000_000
DESIGN_COLUMNS = 5_000
FORMULA_LENGTH = 100_000
FORMULA_DEPTH = 100
JOINT_VISITS = 1_000
COVARIANCE_PARAMETERS = 1_500
PATHS = 100_000
SUBSETS = 100_000
QUADRATURE_POINTS = 100
DRAW_CELLS = 100_000_000
FILE_BYTES = 8_000_000_000
