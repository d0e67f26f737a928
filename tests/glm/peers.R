# Generalised linear models by glm, MASS, pscl and glmmTMB. Run: Rscript tests/glm/peers.R

source("tests/peers.R")

recreation <- read_data("recreation")
visitors <- subset(recreation, trips > 0)
hepatitis <- subset(read_data("hepatitis"), total > 0)
strict <- glm.control(epsilon = 1e-14, maxit = 200)

# `dispersion` is the maximum-likelihood estimate of d, for the families that have one.
from_glm <- function(fit, dispersion = NULL, llf = logLik(fit)) {
  list(
    llf = as.numeric(llf),
    params = c(
      by_name(coef(fit)), if (!is.null(dispersion)) list(`dispersion~Intercept` = log(dispersion))
    ),
    bse = by_name(standard_errors(vcov(fit))),
    robust_bse = by_name(standard_errors(sandwich::sandwich(fit)))
  )
}

from_zeroinfl <- function(formula, rows) {
  fit <- pscl::zeroinfl(formula, rows, control = pscl::zeroinfl.control(reltol = 1e-15))
  labels <- sub("zero_", "zero~", sub("count_", "", names(coef(fit))))
  list(
    llf = fit$loglik,
    params = by_name(coef(fit), labels),
    bse = by_name(standard_errors(vcov(fit)), labels)
  )
}

# For these families glmmTMB models log(1 / d).
from_glmmtmb <- function(...) {
  fit <- glmmTMB::glmmTMB(...)
  beta <- glmmTMB::fixef(fit)
  params <- c(
    by_name(beta$cond), if (length(beta$zi)) by_name(beta$zi, part = "zero"),
    by_name(-beta$disp, part = "dispersion")
  )
  errors <- standard_errors(fit$sdr$cov.fixed)
  list(llf = as.numeric(logLik(fit)), params = params, bse = by_name(errors, names(params)))
}

normal <- glm(costS ~ quality + income, gaussian, visitors)
gamma <- glm(costS ~ quality + income, Gamma("log"), visitors, control = strict)
shape <- MASS::gamma.shape(gamma, eps.max = 1e-12)$alpha
counts <- MASS::glm.nb(trips ~ quality + ski, recreation, control = glm.control(1e-12, 200))
binomial_fit <- function(link) {
  glm(cbind(seropositive, seronegative) ~ log(age), binomial(link), hepatitis, control = strict)
}

write_peers("glm", c("MASS", "sandwich", "pscl", "glmmTMB"), list(
  gaussian = from_glm(normal, mean(residuals(normal)^2)),
  gamma = from_glm(gamma, 1 / shape, sum(dgamma(gamma$y, shape, shape / fitted(gamma), log = TRUE))),
  poisson_offset = from_glm(
    glm(y ~ trt + lage + offset(log(base)), poisson, read_data("epilepsy"), control = strict)
  ),
  negative_binomial = from_glm(counts, 1 / counts$theta),
  logit = from_glm(binomial_fit("logit")),
  probit = from_glm(binomial_fit("probit")),
  cloglog = from_glm(binomial_fit("cloglog")),
  zero_inflated_poisson = from_zeroinfl(trips ~ quality + ski | income, recreation),
  beta_binomial = from_glmmtmb(
    cbind(incidence, size - incidence) ~ factor(period), read_data("cbpp"), glmmTMB::betabinomial
  ),
  zero_inflated_negative_binomial = from_glmmtmb(
    visits ~ chronic + school, read_data("nmes"), glmmTMB::nbinom2,
    ziformula = ~chronic, dispformula = ~school
  )
))
