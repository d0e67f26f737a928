"""The whitened residuals of a linear mixed model."""

import numpy as np
import pytest

import bayeslong as bl
from bayeslong.errors import OptionError


def test_they_match_the_cholesky_factor_of_the_whole_covariance():
    data = (
        bl.datasets.load("sleepstudy").sample(150, random_state=1).assign(late=lambda d: d.Days > 4)
    )
    fit = bl.GLMM("Reaction ~ Days + (Days | Subject) + (1 | Subject:late)", data).fit()
    z = np.c_[np.ones(150), data["Days"]]
    subject, late = (np.equal.outer(*[data[x].to_numpy()] * 2) for x in ("Subject", "late"))
    covariance = z @ fit.cov_effects("Subject").to_numpy() @ z.T * subject
    covariance += fit.cov_effects("Subject:late").iloc[0, 0] * (subject & late)
    root = np.linalg.cholesky(covariance + fit.sigma**2 * np.eye(150))
    expected = np.linalg.solve(root, data["Reaction"] - fit.predict(effects="zero"))
    np.testing.assert_allclose(fit.residuals("whitened"), expected, atol=1e-9)
    assert (expected**2).sum() == pytest.approx(150, rel=1e-4)  # as at any maximum likelihood


def test_other_mixed_models_are_refused():
    data = bl.datasets.load("sleepstudy")
    for model, message in [
        (bl.GLMM("Reaction ~ 1 + (1 | Subject) + (1 | Days)", data), "are crossed"),
        (bl.GLMM("Reaction ~ Days + (1 | Subject)", data, family="lognormal"), "kind='quantile'"),
    ]:
        with pytest.raises(OptionError, match=message):
            model.fit().residuals("whitened")
