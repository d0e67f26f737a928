"""Other packages' keywords and family names are answered with ours."""

import inspect

import pytest

import bayeslong as bl
from bayeslong.errors import OptionError
from tests.input.examples import EXAMPLES, fitted


class NegativeBinomial:
    """Like a family of statsmodels, which is an object."""


@pytest.mark.parametrize(
    ("name", "options", "remedy"),
    [
        ("GLM", {"family": "nbinom2"}, "mean 'negative_binomial'"),
        ("GLM", {"family": NegativeBinomial()}, "mean 'negative_binomial'"),
        ("GLMM", {"family": "normal"}, "mean 'gaussian'"),
        ("GLM", {"family": "Gamma(link = 'log')"}, "mean 'gamma', with link='log'"),
        ("GEE", {"family": "quasipoisson"}, "family='poisson' in a GEE"),
        ("GLM", {"family": "cumulative"}, "mean 'ordinal'"),
        ("GLM", {"family": "hurdle_poisson"}, "hurdle='~ 1'"),
        ("GLMM", {"family": "zinb"}, "zero_inflation="),
        ("GEE", {"family": "normal"}, "mean 'gaussian'"),
        ("GEE", {"family": "nbinom2"}, "'negative_binomial' here, and this model does not take"),
        ("GEE", {"correlation": "cs"}, "mean 'exchangeable'"),
        ("GEE", {"correlation": "AR(1)"}, "mean 'ar1'"),
        ("GLM", {"exposure": "years"}, r"offset='log\(years\)'"),
        ("ALR", {"exposure": "years"}, r"offset\(log\(years\)\)"),
        ("GEE", {"corstr": "ar1"}, "correlation='ar1'"),
        ("EmpiricalLikelihood", {"id": "id"}, "subject='id'"),
        ("GEE", {"groups": "id"}, "subject='id'"),
        ("GLMM", {"groups": "id"}, r"\| id\)"),
        ("GLMM", {"REML": False}, r"fit\(method='reml'\)"),
        ("GLMM", {"nAGQ": 9}, r"fit\(quadrature=9\)"),
        ("GLMM", {"ziformula": "~ 1"}, "zero_inflation="),
        ("GLMM", {"quadrature": 9}, r"goes in fit\(quadrature="),
        ("JointModel", {"dispformula": "~ x"}, "variance="),
        ("JointModel", {"corelation": "~ lag"}, "mean 'correlation'"),
        ("LogConcaveGLM", {"na.action": "na.omit"}, "missing='drop'"),
    ],
)
def test_a_models_error_gives_our_spelling(data, name, options, remedy):
    with pytest.raises(OptionError, match=remedy):
        EXAMPLES[name].model(data, **options)


@pytest.mark.parametrize(
    ("name", "options", "remedy"),
    [
        ("GLMM", {"reml": True}, "method='reml'"),
        ("GLMM", {"method": "REML"}, "mean 'reml'"),
        ("GLMM", {"nAGQ": 9}, "quadrature="),
        ("GLM", {"cov_type": "HC0"}, "mean 'robust'"),
        ("GLM", {"cov_kwds": {}}, "groups='id'"),
        ("GEE", {"family": "poisson"}, r"goes in GEE\(\.\.\., family="),
    ],
)
def test_a_fits_error_gives_our_spelling(data, name, options, remedy):
    with pytest.raises(OptionError, match=remedy):
        EXAMPLES[name].model(data).fit(**options)


def test_a_predictions_error_gives_our_spelling(data):
    for options, remedy in (({"type": "link"}, "kind="), ({"newdata": data}, "new=")):
        with pytest.raises(OptionError, match=remedy):
            fitted("GLM").predict(**options)


def test_an_unknown_keyword_is_a_type_error_too(example, data):
    model = example.model(data)
    assert "formula" in inspect.signature(type(model)).parameters
    for call in (lambda: example.model(data, colour=1), lambda: model.fit(colour=1)):
        with pytest.raises(TypeError, match="unexpected keyword argument 'colour'"):
            call()


def test_an_unknown_keyword_is_named_before_a_missing_one(data):
    with pytest.raises(OptionError, match="subject='id'"):
        bl.GEE("y ~ x", data, id="id")
