"""The keywords and option values of R's packages, statsmodels, SAS and Stata, and ours for each.

Names are looked up in lower case and without punctuation, so ``zi.formula`` is ``ziformula``.
"""

import re
from collections.abc import Collection
from typing import Any


def _by_name(table: dict[str, Any]) -> dict[str, Any]:
    return {name: entry for names, entry in table.items() for name in names.split()}


def _folded(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


#: For each option, their values and the one of ours that means the same.
_SYNONYMS = {
    "covariance": _by_name(
        {
            "us un corsymm": "unstructured",
            "cs csh corcompsymm": "exchangeable",
            "ar1h arh corar1": "ar1",
            "toep toeph": "toeplitz",
            "ad adh ante": "antedependence",
            "spexp corcar1 corexp": "exponential",
            "vc diag": "independence",
        }
    ),
    "df": _by_name({"kr": "kenward_roger", "sat": "satterthwaite", "bw": "between_within"}),
    "family": _by_name(
        {
            "normal gauss linear ols": "gaussian",
            "nbinom2 nb2 nb nbreg nbinomial": "negative_binomial",
            "negbin negbinomial negativebinomial": "negative_binomial",
            "bernoulli binary bin logit logistic": "binomial",
            "betabinom betabin": "beta_binomial",
            "betafamily betar": "beta",
            "pois": "poisson",
            "gam": "gamma",
            "truncatedpoisson pospoisson ztp tpoisson": "truncated_poisson",
            "truncatednbinom2 posnegbinomial ztnb": "truncated_negative_binomial",
            "nb1": "nbinom1",
            "logn": "lognormal",
            "invgauss wald": "inverse_gaussian",
            "t student tfamily scat": "student_t",
            "tw": "tweedie",
            "ordinal cumulative propodds ocat ologit polr clm": "ordinal",
            "multinomial categorical multinom mlogit mnlogit": "multinomial",
        }
    ),
    "link": _by_name(
        {
            "id": "identity",
            "logistic": "logit",
            "inversepower reciprocal": "inverse",
            "1mu2": "inverse_squared",
            "cll comploglog": "cloglog",
            "normit": "probit",
        }
    ),
    "correlation": _by_name(
        {
            "cs exch exc compoundsymmetry corcompsymm": "exchangeable",
            "ind indep independent": "independence",
            "ar autoregressive corar1 arm": "ar1",
            "un uns unstr corsymm us": "unstructured",
            "stationary toep toeplitz mdep statmdep": "lag",
        }
    ),
    "method": _by_name({"laplace mle quad agq": "ml", "restricted": "reml", "rspl mspl": "pql"}),
    "cov_type": _by_name(
        {
            "hc0 sandwich empirical sanse": "robust",
            "nonrobust naive oim conventional": "model",
            "clustered cr0": "cluster",
        }
    ),
    "missing": _by_name({"naomit omit naexclude listwise": "drop", "nafail fail": "raise"}),
}

_QUASI = "Use family={0!r} in a GEE, which has a scale, or family='quasi{0}' in a GLM."
_HURDLE = "Use family={!r} with hurdle='~ 1', in a GLM or GLMM."
_ZERO_INFLATED = "Use family={!r} with zero_inflation='~ 1', in a GLM or GLMM."
#: Their families for which ours take more than a name, and what to write.
_FAMILY_REMEDIES = _by_name(
    {
        "quasipoisson quasi": _QUASI.format("poisson"),
        "quasibinomial": _QUASI.format("binomial"),
        "zip zeroinflatedpoisson": _ZERO_INFLATED.format("poisson"),
        "zinb zeroinflatednegbinomial zeroinflatednegativebinomial": _ZERO_INFLATED.format(
            "negative_binomial"
        ),
        "zib zeroinflatedbinomial": _ZERO_INFLATED.format("binomial"),
        "probit": "Use family='binomial' with link='probit'.",
        "hurdle hurdlepoisson": _HURDLE.format("poisson"),
        "hurdlenegbinomial hurdlenegativebinomial": _HURDLE.format("negative_binomial"),
        "hurdlegamma zigamma": _HURDLE.format("gamma"),
        "hurdlelognormal": _HURDLE.format("lognormal"),
        "tobit": "Use family='gaussian', with censored= naming the column of sides.",
        "exponential": "It is a special case of family='gamma'.",
        "geometric": "It is a special case of family='negative_binomial'.",
    }
)

_SUBJECT = ("subject", "Name the column of subjects, as in subject='id'.")
_GROUP_TERM = ("", "Write a group term in the formula of a GLMM, as in y ~ x + (1 + x | id).")
_CLUSTERS = ("groups", "For clustered errors, use fit(cov_type='cluster', groups='id').")
_SERIAL = "For serial correlation, use MMRM(..., covariance='ar1') or GEE(..., correlation='ar1')."
#: For each of their keywords, pairs of our argument and how to use it. The first pair whose
#: argument the model takes applies, and a pair with no argument always does.
_KEYWORDS = _by_name(
    {
        "exposure": [
            ("offset", "Give the log of the exposure as an offset: offset='log(years)'."),
            ("", "Add offset(log(years)) to the formula."),
        ],
        "offset": [("", "Add offset(...) to the formula.")],
        "corstr covstruct corr cor corstruct correlation covariance type": [
            ("structure", "Give a formula in lag, as in correlation='~ lag'."),
            ("correlation", "Use correlation=, as in correlation='ar1'."),
            ("covariance", "Use covariance=, as in covariance='ar1'."),
            ("", _SERIAL),
        ],
        "reml": [
            ("method", "Use fit(method='reml'), or fit(method='ml')."),
            ("", "Only GLMM, MMRM and SingleIndexModel have REML, as fit(method='reml')."),
        ],
        "ddf ddfm dfmethod": [("df", "Use fit(df='satterthwaite'), or fit(df='kenward_roger').")],
        "nagq intpoints qpoints nquad": [
            ("quadrature", "Give the number of points as in fit(quadrature=9)."),
            ("", "Only a GLMM and an ALR have quadrature, as in fit(quadrature=9)."),
        ],
        "ziformula zi zeroformula exoginfl inflate inflation zeromodel": [
            ("zero_inflation", "Use zero_inflation=, as in zero_inflation='~ 1'."),
            ("", "Only GLM, GLMM and SingleIndexModel have a zero part, as zero_inflation='~ 1'."),
        ],
        "hu hurdle": [
            ("hurdle", "Use hurdle=, as in hurdle='~ 1'."),
            ("", "Only GLM and GLMM have a hurdle, as hurdle='~ 1'."),
        ],
        "cens censor censoring": [("censored", "Name the column of sides, as censored='side'.")],
        "dispformula disp sigma sigmaformula dispersion": [
            ("dispersion", "Use dispersion=, as in dispersion='~ x'."),
            ("variance", "Use variance=, as in variance='~ x'."),
        ],
        "id ids groups group cluster clusters subject subjects panel": [
            _SUBJECT,
            ("quadrature", _GROUP_TERM[1]),
            _CLUSTERS,
            _GROUP_TERM,
        ],
        "random reformula vcformula exogre re": [_GROUP_TERM],
        "waves wave visit times timevar within": [("time", "Name the times, as in time='visit'.")],
        "freqweights fweight fweights weight freq": [
            ("heterogeneous", "An MMRM's weights= holds precisions, and not frequencies."),
            ("spacing", "weights= takes sampling weights here. For frequencies, repeat the rows."),
            ("weights", "Use weights=, which counts each row that many times."),
        ],
        "varweights aweight aweights pweight pweights": [
            ("spacing", "Use weights=, of which only the ratios matter."),
            ("heterogeneous", "Use weights=, which holds precisions."),
            ("weights", "weights= holds frequencies. For precisions, model dispersion=."),
        ],
        "sformula": [("dispersion", "Use dispersion=, as in dispersion='~ arm'.")],
        "zcor": [("spacing", "For a fixed working correlation, give its matrix as correlation=.")],
        "n size ntrials": [("trials", "Name the column of trials, as in trials='n'.")],
        "dist distribution": [("family", "Use family=, as in family='poisson'.")],
        "naaction narm dropna": [("missing", "Use missing='drop' or missing='raise'.")],
        "vce vcov robust stderr covkwds": [
            _CLUSTERS,
            ("cov_type", "Use fit(cov_type='robust')."),
        ],
        "subset": [("data", "Select the rows first, as with data.query(...).")],
        "contrasts": [("data", "Choose contrasts in the formula, as in C(x, Sum).")],
        "prior": [("priors", "Use priors=.")],
        "fixed": [("formula", "Give the formula first, or as formula=.")],
        "control maxiter maxit tol start startparams optimizer": [
            ("formula", "The optimiser has no settings. Leave it out.")
        ],
    }
)
#: The same for ``predict``.
_PREDICTION_KEYWORDS = _by_name(
    {
        "newdata exog data": [("", "Give the rows first, or as new=.")],
        "type which linear": [("kind", "Use kind=, as in kind='link'.")],
        "sefit se": [("", "Use interval='confidence', which adds a column se.")],
        "level": [("", "Give one minus the level, as in alpha=0.05.")],
        "reform reformula": [("effects", "Use effects='zero' to leave out the random effects.")],
        "exposure offset": [("", "The offset's columns are read from the new rows.")],
    }
)


def value_remedy(option: str, value: Any, allowed: Collection[str]) -> str:
    """A sentence, with a leading space, if `value` is another package's; otherwise nothing.

    `value` may be text such as ``"binomial(link='probit')"``, or an object of statsmodels.
    """
    text = value if isinstance(value, str) else getattr(value, "__name__", type(value).__name__)
    name, _, arguments = text.partition("(")
    name = _folded(name) + re.sub(r"\D", "", arguments) * (option == "correlation")
    ours = {_folded(x): x for x in allowed}.get(name) or _SYNONYMS.get(option, {}).get(name)
    if ours in allowed:
        link = re.search(r"(\w+)\W*$", arguments) if option == "family" else None
        return f" Did you mean {ours!r}{f', with link={link[1]!r}' if link else ''}?"
    if option == "family" and name in _FAMILY_REMEDIES:
        return f" {_FAMILY_REMEDIES[name]}"
    return f" It is called {ours!r} here, and this model does not take it." if ours else ""


def keyword_remedy(keyword: str, arguments: Collection[str], *, predicting: bool = False) -> str:
    """A sentence, with a leading space, if `keyword` is another package's; otherwise nothing.

    `arguments` are those that the model, or its ``predict``, takes.
    """
    remedies = (_PREDICTION_KEYWORDS if predicting else _KEYWORDS).get(_folded(keyword), ())
    return next((f" {text}" for ours, text in remedies if not ours or ours in arguments), "")
