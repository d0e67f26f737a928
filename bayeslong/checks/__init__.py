"""What ``fit.check()`` runs. Importing a model's module registers its checks."""

from bayeslong.checks import alr, glm, glmm, joint, logconcave, marginal, mmrm, single_index

__all__ = ["alr", "glm", "glmm", "joint", "logconcave", "marginal", "mmrm", "single_index"]
