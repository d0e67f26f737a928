# Mixed models by lme4, glmmTMB and ordinal. Run: Rscript tests/glmm/peers.R

source("tests/peers.R")
library(lme4)
library(glmmTMB)
library(ordinal)

sleep <- read_data("sleepstudy")
cbpp <- read_data("cbpp")
epilepsy <- read_data("epilepsy")

variance_components <- function(blocks, part = NULL) {
  do.call(c, lapply(names(blocks), function(group) {
    sd <- attr(blocks[[group]], "stddev")
    term <- paste(c(part, group), collapse = "~")
    values <- by_name(sd, paste0(term, "|", names(sd)), "sd")
    if (length(sd) == 1) return(values)
    pair <- paste0(term, "|", paste(names(sd), collapse = ","))
    c(values, by_name(attr(blocks[[group]], "correlation")[1, 2], pair, "corr"))
  }))
}

from_lme4 <- function(fit, constant = 0) {
  dispersion <- if (isLMM(fit)) list(`dispersion~Intercept` = log(sigma(fit)^2))
  list(
    llf = as.numeric(logLik(fit)) + constant,
    params = c(by_name(fixef(fit)), dispersion, variance_components(VarCorr(fit))),
    bse = by_name(standard_errors(vcov(fit)), names(fixef(fit))),
    first_modes = unname(unlist(lme4::ranef(fit)[[1]][1:3, 1]))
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
  errors <- head(standard_errors(vcov(fit, full = TRUE)), length(coefficients))
  blocks <- VarCorr(fit)
  list(
    llf = as.numeric(logLik(fit)),
    params = c(coefficients, variance_components(blocks$cond), variance_components(blocks$zi, "zero")),
    bse = by_name(errors, names(coefficients)),
    first_modes = glmmTMB::ranef(fit)$cond[[1]][1:3, 1]
  )
}

with_predictions <- function(formula, data, ...) {
  fit <- do.call(glmmTMB, list(formula, data, ...))
  predicted <- predict(fit, data[1:3, ], type = "response", se.fit = TRUE)
  c(from_glmmtmb(formula, data, ...), list(
    first_means = unname(predicted$fit), first_errors = unname(predicted$se.fit),
    restricted_llf = as.numeric(logLik(glmmTMB(formula, data, ..., REML = TRUE)))
  ))
}

koch <- transform(read_data("koch"), y = ordered(y), subject = factor(subject))

from_clmm <- function(fit) {
  coefficients <- c(by_name(fit$alpha, part = "threshold"), by_name(fit$beta))
  list(
    llf = as.numeric(logLik(fit)),
    params = c(coefficients, variance_components(ordinal::VarCorr(fit))),
    bse = by_name(head(standard_errors(vcov(fit)), length(coefficients)), names(coefficients)),
    first_modes = ordinal::ranef(fit)[[1]][1:3, 1]
  )
}

# Only clmm2 takes scale and nominal effects. It warns as its search tries crossed thresholds.
from_clmm2 <- function() {
  fit <- suppressWarnings(clmm2(
    y ~ visit, scale = ~visit, nominal = ~trt, random = subject, data = koch, Hess = TRUE,
    nAGQ = 15, control = clmm2.control(grtol = 1e-7)
  ))
  labels <- c(paste0("threshold~", c("1|2", "2|3", "1|2:trt", "2|3:trt")), "visit", "dispersion~visit")
  list(
    llf = as.numeric(logLik(fit)),
    params = by_name(c(head(coef(fit), 6), fit$stDev), c(labels, "sd~subject|Intercept")),
    bse = by_name(head(standard_errors(vcov(fit)), 6), labels),
    first_modes = fit$ranef[1:3]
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

visits <- transform(read_data("zero_effects"), g = factor(g))
ratings <- y ~ trt + visit + (1 | subject)
seizures <- y ~ lbase + trt + (1 | subject)
write_peers("glmm", c("lme4", "glmmTMB", "TMB", "ordinal"), list(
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
  ),
  zero_effects = with_predictions(y ~ x + (1 | g), visits, poisson, ziformula = ~ x + (1 | g)),
  zero_slopes_and_crossed_factors = from_glmmtmb(
    y ~ x + (1 | g) + (1 | h), visits, nbinom2, ziformula = ~ x + (x | g)
  ),
  zero_effects_alone = from_glmmtmb(y ~ x + (1 | h), visits, nbinom2, ziformula = ~ 1 + (1 | g)),
  # This version of clmm swaps "loglog" and "cloglog", as a comparison with clm shows.
  ordinal_cloglog = from_clmm(clmm(ratings, data = koch, link = "loglog", nAGQ = 15)),
  ordinal_slopes = from_clmm(clmm(ordered((y > 0) + (y > 4) + (y > 9)) ~ x + (x | g), data = visits)),
  ordinal_weights = from_clmm(clmm(ratings, data = koch, weights = 1 + visit %% 2, nAGQ = 15)),
  ordinal_scale_and_nominal = from_clmm2(),
  hurdle_poisson = from_glmmtmb(
    y ~ lbase + trt + period + (period | subject), epilepsy, truncated_poisson,
    ziformula = ~ lbase + (1 | subject)
  )
))
