# GEE by geepack, and empirical likelihood from its definition. Run: Rscript tests/marginal/peers.R

source("tests/peers.R")
library(geepack)

epilepsy <- transform(read_data("epilepsy"), id = subject, visit = period)
gaps <- subset(epilepsy, (id + visit) %% 5 != 0)
ohio <- read_data("ohio")
sleep <- transform(read_data("sleepstudy"), id = Subject, visit = Days + 1)
seizures <- y ~ lbase + trt + lage

# The pairs of a subject's rows, in geepack's order.
pairs_of <- function(rows) {
  stopifnot(!is.unsorted(rows$id))
  members <- split(seq_len(nrow(rows)), rows$id)
  pair <- do.call(cbind, lapply(members[lengths(members) > 1], combn, 2))
  data.frame(first = pair[1, ], second = pair[2, ], lag = rows$visit[pair[2, ]] - rows$visit[pair[1, ]])
}

gee <- function(formula, family, rows, corstr, zcor = NULL) {
  control <- geese.control(epsilon = 1e-12, maxit = 200)
  settings <- list(id = rows$id, corstr = corstr, zcor = zcor, control = control)
  fit <- do.call(geeglm, c(list(formula, family, rows), settings))
  stopifnot(fit$geese$error == 0)
  fit
}

# One correlation for each of `lags`, and none at the others.
banded <- function(formula, family, rows, lags) {
  gee(formula, family, rows, "userdefined", 1 * outer(pairs_of(rows)$lag, lags, "=="))
}

# geepack's own AR(1) fits alpha^lag to all pairs. Ours takes alpha from successive visits,
# so this alternates that moment with geepack's fit at a fixed alpha.
ar1 <- function(formula, family, rows) {
  pairs <- pairs_of(rows)
  fit <- gee(formula, family, rows, "independence")
  alpha <- 0
  repeat {
    r <- (fit$y - fitted(fit)) / sqrt(fit$family$variance(fitted(fit)))
    previous <- alpha
    alpha <- with(subset(pairs, lag == 1), mean(r[first] * r[second])) / mean(r^2)
    fit <- gee(formula, family, rows, "fixed", alpha^pairs$lag)
    if (abs(alpha - previous) < 1e-11) break
  }
  fit$geese$alpha <- alpha
  fit
}

summarise <- function(fit) {
  list(
    params = by_name(coef(fit)),
    robust_bse = by_name(standard_errors(fit$geese$vbeta), names(coef(fit))),
    model_bse = by_name(standard_errors(fit$geese$vbeta.naiv), names(coef(fit))),
    scale = unname(fit$geese$gamma),
    correlation = I(unname(fit$geese$alpha))
  )
}

# Empirical likelihood. No package profiles it for these estimating equations, so the rest of this
# script follows Owen (2001), Chen, Variyath and Abraham (2008) and Tsao and Wu (2013).

# Each subject's term D' V^-1 (y - mu), at the working correlation of geepack's fit.
estimating_functions <- function(fit, rows, correlation) {
  x <- model.matrix(fit)
  members <- split(seq_len(nrow(rows)), rows$id)
  lags <- lapply(members, function(i) abs(outer(rows$visit[i], rows$visit[i], "-")))
  inverse <- Matrix::bdiag(lapply(lags, function(lag) solve(correlation(lag))))
  function(beta) {
    eta <- drop(x %*% beta)
    mu <- fit$family$linkinv(eta)
    sd <- sqrt(fit$family$variance(mu))
    rowsum(x * fit$family$mu.eta(eta) / sd * as.vector(inverse %*% ((fit$y - mu) / sd)), rows$id)
  }
}

# Twice the maximum over lambda of the sum of log(1 + lambda'g), by Newton's method with halving.
log_ratio <- function(g) {
  z <- rep(1, nrow(g))
  for (iteration in 1:100) {
    step <- drop(g %*% qr.solve(g / z, rep(1, nrow(g))))
    if (sum((step / z)^2) < 1e-13) return(2 * sum(log(z + step)))
    while (any(z + step <= 0) || sum(log(z + step)) < sum(log(z))) step <- step / 2
    z <- z + step
  }
  Inf  # Zero is outside the convex hull.
}

empirical_likelihood <- function(fit, rows, correlation, term) {
  terms <- estimating_functions(fit, rows, correlation)
  estimate <- coef(fit)
  covariance <- fit$geese$vbeta
  errors <- standard_errors(covariance)
  k <- length(unique(rows$id))
  j <- match(term, names(estimate))

  plain <- function(beta) log_ratio(terms(beta))
  adjusted <- function(beta) {
    g <- terms(beta)
    log_ratio(rbind(g, -max(1, log(k) / 2) * colMeans(g)))
  }
  extended <- function(beta) {
    shrunk <- function(t) plain(estimate + t * (beta - estimate))
    shrunk(uniroot(function(t) t * (1 + shrunk(t) / (2 * k)) - 1, c(0, 1), tol = 1e-12)$root)
  }

  profile <- function(statistic, value) {
    start <- estimate + covariance[, j] / covariance[j, j] * (value - estimate[j])
    moved <- function(u) statistic(replace(start, -j, start[-j] + errors[-j] * u))
    optimum <- optim(0 * start[-j], moved, method = "BFGS", control = list(reltol = 1e-12))
    stopifnot(optimum$convergence == 0)
    optimum$value
  }
  limit <- function(side, statistic) {
    excess <- function(value) profile(statistic, value) - qchisq(0.95, 1)
    uniroot(excess, estimate[j] + side * c(1, 3) * errors[j], tol = 1e-9)$root
  }

  point <- round(estimate + errors * rep_len(c(0.5, -0.5), length(estimate)), 2)
  variants <- lapply(list(plain = plain, adjusted = adjusted, extended = extended), function(statistic) {
    list(
      at_point = statistic(point), profile_at_zero = profile(statistic, 0),
      interval = sapply(c(-1, 1), limit, statistic)
    )
  })
  c(list(params = by_name(estimate), point = by_name(point), term = term), variants)
}

# geese, with a formula for the log of the scale.
scaled <- function(formula, scale, family, rows, corstr, weights = rep(1, nrow(rows))) {
  settings <- list(
    sformula = scale, id = rows$id, data = rows, family = family, corstr = corstr, sca.link = "log",
    weights = weights, control = geese.control(epsilon = 1e-12, maxit = 200)
  )
  fit <- do.call(geese, c(list(formula), settings))
  stopifnot(fit$error == 0)
  list(
    params = c(by_name(fit$beta), by_name(fit$gamma, part = "dispersion")),
    robust_bse = by_name(standard_errors(fit$vbeta), names(fit$beta)),
    scale_bse = by_name(standard_errors(fit$vgamma), names(fit$gamma), "dispersion"),
    correlation = I(unname(fit$alpha))
  )
}

given <- matrix(c(1, 0.6, 0.3, 0.1, 0.6, 1, 0.5, 0.2, 0.3, 0.5, 1, 0.4, 0.1, 0.2, 0.4, 1), 4)
fixed <- gee(seizures, poisson, gaps, "fixed", fixed2Zcor(given, gaps$id, gaps$visit))
weighted <- geeglm(
  resp ~ age + smoke, binomial, transform(ohio, w = 1 + (id + visit) %% 3), w, id = id,
  corstr = "unstructured", control = geese.control(epsilon = 1e-12, maxit = 200)
)

counts <- ar1(seizures, poisson, gaps)
wheeze <- gee(resp ~ age + smoke, binomial("probit"), ohio, "exchangeable")

write_peers("marginal", "geepack", list(
  gee = lapply(summarise, X = list(
    independence = gee(seizures, poisson, epilepsy, "independence"),
    exchangeable_offset = gee(y ~ trt + offset(log(base)), poisson, epilepsy, "exchangeable"),
    unstructured = gee(resp ~ age + smoke, binomial, ohio, "unstructured"),
    probit = wheeze,
    ar1_gaps = counts,
    lag_gaps = banded(seizures, poisson, gaps, 1:3),
    ma1 = banded(resp ~ age + smoke, binomial, ohio, 1),
    gaussian = ar1(Reaction ~ Days, gaussian, sleep),
    gamma = gee(Reaction ~ Days, Gamma("log"), sleep, "exchangeable")
  )),
  fixed = summarise(fixed),
  weighted = summarise(weighted),
  dispersion = list(
    gaussian = scaled(Reaction ~ Days, ~Days, gaussian, sleep, "exchangeable"),
    weighted = scaled(Reaction ~ Days, ~Days, gaussian, sleep, "exchangeable", 1 + sleep$visit %% 3),
    poisson = scaled(seizures, ~ trt + period, poisson, gaps, "exchangeable"),
    unstructured = scaled(seizures, ~trt, poisson, epilepsy, "unstructured"),
    poisson_times_100 = scaled(I(100 * y) ~ lbase + trt + lage, ~ trt + period, poisson, gaps, "exchangeable")
  ),
  empirical_likelihood = list(
    ar1_gaps = empirical_likelihood(counts, gaps, function(lag) counts$geese$alpha^lag, "trt"),
    probit = empirical_likelihood(wheeze, ohio, function(lag) wheeze$geese$alpha^(lag > 0), "smoke")
  )
))
