# Joint mean-covariance models by jmcm (Pan and Pan 2017). Run: Rscript tests/joint/peers.R
#
# Every log-likelihood and covariance matrix is jmcm's. It reports no standard errors, so those come
# from their definitions, with numerical derivatives of its matrices. It has no log link and no
# penalty either, so those cases maximise its likelihood with a general optimiser.

source("tests/peers.R")
library(jmcm)
library(splines)

# jmcm's fit of the formulas for the mean, the log-variance and the pairs of visits.
fit_jmcm <- function(rows, structure, mean, variance, correlation) {
  rows <- rows[order(rows$id, rows$time), ]
  pairs <- do.call(rbind, lapply(split(rows, rows$id), function(visits) {
    pair <- which(upper.tri(diag(nrow(visits))), arr.ind = TRUE)
    cbind(visits[pair[, 2], ], lag = visits$time[pair[, 2]] - visits$time[pair[, 1]])
  }))
  design <- list(
    m = as.vector(table(rows$id)), Y = rows$y, X = model.matrix(mean, rows),
    Z = model.matrix(variance, rows), W = model.matrix(correlation, pairs), time = rows$time
  )
  settings <- list(cov.method = structure, optim.method = "default", control = jmcmControl())
  optimum <- do.call(optimizeJmcm, c(design, settings, list(start = NULL)))
  mkJmcmMod(optimum, design, c(0, 0, 0), structure, "default")
}

at <- function(fit, theta) {
  fit@opt$par <- theta
  fit
}

in_mean <- function(fit) seq_len(ncol(fit@args$X))
linear_mean <- function(fit) function(beta) drop(fit@args$X %*% beta)

# jmcm's likelihood of the residuals from any mean, with the constant that it leaves out.
loglik <- function(fit, theta, mean = linear_mean(fit)) {
  fit@args$Y <- fit@args$Y - mean(theta[in_mean(fit)])
  theta[in_mean(fit)] <- 0
  -(getJMCM(at(fit, theta), "n2loglik") + length(fit@args$Y) * log(2 * pi)) / 2
}

# BFGS, in coordinates in which the curvature at the start is the identity.
maximise <- function(objective, start) {
  root <- chol(-optimHess(start, objective, control = list(ndeps = rep(1e-5, length(start)))))
  point <- function(u) start + backsolve(root, u)
  control <- list(fnscale = -1, reltol = 1e-15, maxit = 500)
  optimum <- optim(0 * start, function(u) objective(point(u)), method = "BFGS", control = control)
  stopifnot(optimum$convergence == 0)
  point(optimum$par)
}

# jmcm stops a little short of its maximum. This finishes the search, and checks that it was little.
converged <- function(fit) {
  start <- getJMCM(fit, "theta")
  theta <- maximise(function(theta) loglik(fit, theta), start)
  stopifnot(loglik(fit, theta) - loglik(fit, start) < 1e-3)
  theta
}

# The inverse of the expected information, and the sandwich by subject.
covariances <- function(fit, theta, mean = linear_mean(fit)) {
  p <- in_mean(fit)
  residuals <- fit@args$Y - mean(theta[p])
  jacobian <- numDeriv::jacobian(mean, theta[p])
  subject <- rep(seq_along(fit@args$m), fit@args$m)
  information <- meat <- diag(0, length(theta))
  for (i in seq_along(fit@args$m)) {
    sigma <- function(rest) getJMCM(at(fit, c(theta[p], rest)), "Sigma", i)
    precision <- solve(sigma(theta[-p]))
    slopes <- numDeriv::jacobian(sigma, theta[-p], method.args = list(r = 2))
    x <- jacobian[subject == i, , drop = FALSE]
    a <- precision %*% residuals[subject == i]
    information[p, p] <- information[p, p] + t(x) %*% precision %*% x
    information[-p, -p] <- information[-p, -p] + t(slopes) %*% (precision %x% precision) %*% slopes / 2
    meat <- meat + tcrossprod(c(t(x) %*% a, t(slopes) %*% c(tcrossprod(a) - precision) / 2))
  }
  bread <- solve(information)
  list(model = bread, robust = bread %*% meat %*% bread)
}

by_part <- function(fit, values) {
  labels <- c(
    colnames(fit@args$X), paste0("variance~", colnames(fit@args$Z)),
    paste0("correlation~", colnames(fit@args$W))
  )
  by_name(values, sub("^", " ** ", labels, fixed = TRUE))
}

estimates <- function(fit, theta = converged(fit), mean = linear_mean(fit)) {
  covariance <- covariances(fit, theta, mean)
  list(
    llf = loglik(fit, theta, mean),
    params = by_part(fit, theta),
    bse = by_part(fit, standard_errors(covariance$model)),
    robust_bse = by_part(fit, standard_errors(covariance$robust)),
    first_covariance = getJMCM(at(fit, theta), "Sigma", 1)
  )
}

# A spline's coefficients depend on its basis, so these are values that do not.
curves <- function(fit, theta = converged(fit)) {
  list(
    llf = loglik(fit, theta),
    n_params = length(theta),
    first_mean = drop(getJMCM(at(fit, theta), "mu", 1)),
    first_covariance = getJMCM(at(fit, theta), "Sigma", 1)
  )
}

macs <- transform(read_data("macs_cd4pct"), y = cd4pct)
macs <- macs[!duplicated(macs[c("id", "time")]), ]  # The likelihood depends on the order of ties.
sleep <- with(read_data("sleepstudy"), data.frame(id = Subject, time = Days, y = Reaction))

# Six cubic B-splines on equally spaced knots, with 5 / 2 times their squared second differences.
penalised <- function(structure) {
  knots <- seq(min(macs$time), max(macs$time), length.out = 4)[2:3]
  fit <- fit_jmcm(macs, structure, ~ 0 + bs(time, knots = knots, intercept = TRUE), ~time, ~lag)
  penalty <- function(theta) 5 / 2 * sum(diff(theta[in_mean(fit)], differences = 2)^2)
  curves(fit, maximise(function(theta) loglik(fit, theta) - penalty(theta), getJMCM(fit, "theta")))
}

log_link <- function(structure) {
  fit <- fit_jmcm(macs, structure, ~ time + smoke, ~time, ~lag)
  mean <- function(beta) exp(drop(fit@args$X %*% beta))
  start <- getJMCM(fit, "theta")
  start[in_mean(fit)] <- coef(glm(y ~ time + smoke, gaussian("log"), macs))
  estimates(fit, maximise(function(theta) loglik(fit, theta, mean), start), mean)
}

# Straight from jmcm's own formula, with no further search and none of the designs built above.
as_jmcm_reports <- function(structure) {
  control <- jmcmControl(ignore.const.term = FALSE)
  fit <- jmcm(y | id | time ~ 1 | 1, macs, c(3, 2, 1), cov.method = structure, control = control)
  list(llf = getJMCM(fit, "loglik"), theta = getJMCM(fit, "theta"))
}

cases <- list()
for (structure in c("mcd", "acd", "hpc")) {
  cases[[structure]] <- list(
    as_reported = as_jmcm_reports(structure),
    balanced = estimates(fit_jmcm(sleep, structure, ~time, ~time, ~ lag + I(lag^2))),
    covariates = estimates(
      fit_jmcm(macs, structure, ~ time + I(time^2) + smoke + precd4, ~ time + smoke, ~ lag + smoke)
    ),
    log_link = log_link(structure),
    splines = curves(fit_jmcm(
      macs, structure, ~ bs(time, knots = c(1.5, 3)), ~ bs(time, knots = 2), ~ bs(lag, knots = 2)
    )),
    varying = curves(fit_jmcm(macs, structure, ~ bs(time, knots = 2) * smoke, ~time, ~lag)),
    penalised = penalised(structure)
  )
}
write_peers("joint", c("jmcm", "numDeriv"), cases)
