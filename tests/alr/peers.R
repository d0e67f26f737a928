# Transition models by glm, clm, clmm and multinom, each as a regression on lagged states.
# Run: Rscript tests/alr/peers.R

source("tests/peers.R")

with_lags <- function(rows) {
  rows <- rows[order(rows$subject, rows$visit), ]
  before <- function(y) ave(y, rows$subject, FUN = function(x) c(NA, head(x, -1)))
  transform(rows, lag1 = before(y), lag2 = before(before(y)))
}

lag_names <- function(labels) sub("^factor\\((lag\\d)\\)(\\d)$", "\\1[T.\\2]", labels)

summarise <- function(fit, labels, values = coef(fit)) {
  list(
    llf = as.numeric(logLik(fit)),
    params = by_name(values, labels),
    bse = by_name(standard_errors(vcov(fit)), labels)
  )
}

binary <- function(formula, rows, tier = NULL) {
  fit <- glm(formula, binomial, rows, control = glm.control(epsilon = 1e-14))
  summarise(fit, paste0(tier, if (length(tier)) "~", lag_names(names(coef(fit)))))
}

ordinal <- function(formula, rows, tier = NULL) {
  fit <- ordinal::clm(formula, data = rows, control = list(gradTol = 1e-9))
  cuts <- paste0("cut~", names(fit$alpha), if (length(tier)) paste0("[", tier, "]"))
  summarise(fit, c(cuts, paste0(tier, if (length(tier)) "~", lag_names(names(fit$beta)))))
}

nominal <- function(formula, rows) {
  fit <- nnet::multinom(formula, rows, Hess = TRUE, reltol = 1e-15, maxit = 1000, trace = FALSE)
  stopifnot(fit$convergence == 0)
  beta <- t(coef(fit))
  summarise(fit, paste0(lag_names(rownames(beta)), "[", colnames(beta)[col(beta)], "]"), c(beta))
}

# Tiers share no parameter, so their likelihoods multiply.
both_tiers <- function(early, late) {
  list(llf = early$llf + late$llf, params = c(early$params, late$params), bse = c(early$bse, late$bse))
}

ohio <- with_lags(transform(read_data("ohio"), subject = id, y = resp))
ohio$history <- ave(2 * ohio$y - 1, ohio$subject, FUN = function(x) cumsum(x) - x)
koch <- with_lags(read_data("koch"))
cav <- with_lags(transform(read_data("cav"), y = state))
koch$first <- ave(koch$y, koch$subject, FUN = function(x) x[1])
koch$subject <- factor(koch$subject)
mixed <- factor(y) ~ trt + visit + first + factor(lag1) + (1 | subject)

ordinal_mixed <- function(formula, rows, points) {
  fit <- ordinal::clmm(formula, data = rows, nAGQ = points)
  labels <- c(paste0("cut~", names(fit$alpha)), lag_names(names(fit$beta)))
  errors <- standard_errors(vcov(fit))[seq_along(labels)]
  list(
    llf = as.numeric(logLik(fit)),
    params = by_name(c(coef(fit), fit$ST[[1]]), c(labels, "sd~subject|Intercept")),
    bse = by_name(errors, labels)
  )
}

write_peers("alr", c("ordinal", "nnet"), list(
  binary = binary(y ~ smoke + age + factor(lag1), subset(ohio, visit > 1)),
  binary_two_lags = both_tiers(
    binary(y ~ smoke + factor(lag1), subset(ohio, visit == 2), "visit2"),
    binary(y ~ smoke + factor(lag1) + factor(lag2), subset(ohio, visit > 2))
  ),
  bonney_sum = binary(y ~ smoke + history, ohio),
  ordinal_two_lags = both_tiers(
    ordinal(factor(y) ~ trt + factor(lag1), subset(koch, visit == 2), "visit2"),
    ordinal(factor(y) ~ trt + factor(lag1) + factor(lag2), subset(koch, visit > 2))
  ),
  ordinal_absorbing = ordinal(factor(y) ~ sex + dage + factor(lag1), subset(cav, visit > 1)),
  nominal_absorbing = nominal(factor(y) ~ sex + dage + factor(lag1), subset(cav, visit > 1)),
  mixed_quadrature = ordinal_mixed(mixed, subset(koch, visit > 1), 15)
))
