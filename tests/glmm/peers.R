# Mixed models by lme4 and glmmTMB. Run: Rscript tests/glmm/peers.R

source("tests/peers.R")
library(lme4)
library(glmmTMB)

sleep <- read_data("sleepstudy")
cbpp <- read_data("cbpp")
epilepsy <- read_data("epilepsy")

variance_components <- function(blocks) {
  do.call(c, lapply(names(blocks), function(group) {
    sd <- attr(blocks[[group]], "stddev")
    values <- by_name(sd, paste0(group, "|", names(sd)), "sd")
    if (length(sd) == 1) return(values)
    pair <- paste0(group, "|", paste(names(sd), collapse = ","))
    c(values, by_name(attr(blocks[[group]], "correlation")[1, 2], pair, "corr"))
  }))
}

from_lme4 <- function(fit, constant = 0) {
  dispersion <- if (isLMM(fit)) list(`dispersion~Intercept` = log(sigma(fit)^2))
  list(
    llf = as.numeric(logLik(fit)) + constant,
    params = c(by_name(fixef(fit)), dispersion, variance_components(VarCorr(fit))),
    bse = by_name(standard_errors(vcov(fit)), names(fixef(fit))),
    first_modes = unname(unlist(ranef(fit)[[1]][1:3, 1]))
  )
}

# For these families glmmTMB models log(1 / d).
from_glmmtmb <- function(...) {
  fit <- glmmTMB(...)
  beta <- fixef(fit)
  coefficients <- c(
    by_name(beta$cond), if (length(beta$zi)) by_name(beta$zi, part = "zero"),
    if (length(beta$disp)) by_name(-beta$disp, part = "dispersion")
  )
  errors <- standard_errors(fit$sdr$cov.fixed)[rownames(fit$sdr$cov.fixed) != "theta"]
  list(
    llf = as.numeric(logLik(fit)),
    params = c(coefficients, variance_components(VarCorr(fit)$cond)),
    bse = by_name(errors, names(coefficients)),
    first_modes = ranef(fit)$cond[[1]][1:3, 1]
  )
}

linear <- function(reml) {
  control <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
  from_lme4(lmer(Reaction ~ Days + (Days | Subject), sleep, REML = reml, control = control))
}

# By default glmer finds the modes too roughly. Under quadrature it leaves the saturated model's
# log-likelihood out of its own.
herds <- function(points) {
  control <- glmerControl(optimizer = "bobyqa", tolPwrss = 1e-13, optCtrl = list(rhoend = 1e-10))
  formula <- cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)
  saturated <- with(cbpp, sum(dbinom(incidence, size, incidence / size, log = TRUE)))
  from_lme4(glmer(formula, cbpp, binomial, nAGQ = points, control = control), (points > 1) * saturated)
}

seizures <- y ~ lbase + trt + (1 | subject)
write_peers("glmm", c("lme4", "glmmTMB", "TMB"), list(
  linear_ml = linear(FALSE),
  linear_reml = linear(TRUE),
  binomial_laplace = herds(1),
  binomial_quadrature = herds(15),
  poisson_slopes = from_glmmtmb(y ~ lbase + trt + period + (period | subject), epilepsy, poisson),
  negative_binomial = from_glmmtmb(seizures, epilepsy, nbinom2),
  zero_inflated_poisson = from_glmmtmb(seizures, epilepsy, poisson, ziformula = ~1),
  zero_inflated_negative_binomial = from_glmmtmb(seizures, epilepsy, nbinom2, ziformula = ~1),
  gamma = from_glmmtmb(Reaction ~ Days + (1 | Subject), sleep, Gamma("log")),
  two_factors = from_glmmtmb(
    TICKS ~ factor(YEAR) + height + (1 | LOCATION) + (1 | BROOD), read_data("grouseticks"), poisson
  )
))
