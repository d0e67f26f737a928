"""Sizes past which a request is refused before anything is allocated.

They lie far above ordinary use. On a machine with the memory to spare, raise one by assigning to
it: ``bayeslong.limits.DESIGN_CELLS = 10**9``.
"""

#: Rows times columns of one design matrix (8 bytes a cell).
DESIGN_CELLS = 300_000_000

#: Columns of one design matrix. Fitting takes time in proportion to their cube.
DESIGN_COLUMNS = 5_000

#: Characters of one formula, as it is written.
FORMULA_LENGTH = 100_000

#: Brackets within brackets in one formula.
FORMULA_DEPTH = 100

#: Visits of one subject in a joint model or an MMRM, whose information matrix costs their cube.
JOINT_VISITS = 1_000

#: Covariance parameters of an MMRM. An unstructured matrix of 40 visits has 820.
COVARIANCE_PARAMETERS = 1_500

#: Paths of one subject that a transition model enumerates.
PATHS = 100_000

#: Models that a search of subsets or degrees fits.
SUBSETS = 100_000

#: Gauss-Hermite points for each random effect.
QUADRATURE_POINTS = 100

#: Draws times rows of the pointwise arrays that a posterior or a simulation holds.
DRAW_CELLS = 100_000_000

#: Bytes of a saved file, once unpacked.
FILE_BYTES = 8_000_000_000
