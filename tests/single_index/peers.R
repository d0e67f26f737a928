# Single-index models from the definition of Chen (2010, chapter 3), which no package fits. At a given
# direction the model is a penalised GLM, and mgcv gives its restricted likelihood. A general
# optimiser maximises that over the direction. Run: Rscript tests/single_index/peers.R

source("tests/peers.R")
library(mgcv)

single_index <- function(y, x, family, start, group = NULL) {
  standardised <- function(alpha) drop(scale(x %*% alpha))
  unit <- function(alpha) alpha / sqrt(sum(alpha^2))
  effects <- if (!is.null(group)) model.matrix(~ 0 + factor(group))

  # A quadratic spline, with a ridge on its truncated powers and another on the groups' effects.
  fit_at <- function(alpha, knots) {
    s <- standardised(alpha)
    pieces <- pmax(outer(s, knots, "-"), 0)^2
    formula <- y ~ s + I(s^2) + pieces
    ridges <- list(pieces = list(diag(length(knots))))
    if (!is.null(group)) {
      formula <- update(formula, . ~ . + effects)
      ridges$effects <- list(diag(ncol(effects)))
    }
    control <- gam.control(epsilon = 1e-10, newton = list(conv.tol = 1e-9))
    gam(formula, family, paraPen = ridges, method = "REML", control = control)
  }

  # The knots are held during a search, and then moved to the new quantiles, until they settle.
  quantiles <- function(alpha) quantile(standardised(alpha), 1:10 / 11)
  alpha <- unit(start)
  repeat {
    knots <- quantiles(alpha)
    tangent <- MASS::Null(alpha)
    criterion <- function(u) fit_at(alpha + tangent %*% u, knots)$gcv.ubre
    control <- list(reltol = 1e-12, parscale = rep(0.02, ncol(tangent)))
    optimum <- optim(numeric(ncol(tangent)), criterion, method = "BFGS", control = control)
    stopifnot(optimum$convergence == 0)
    alpha <- unit(drop(alpha + tangent %*% optimum$par))
    if (max(abs(quantiles(alpha) - knots)) < 1e-5) break
  }
  fit <- fit_at(alpha, knots)

  # The covariance of the direction: Gauss-Newton's, in the plane that touches the sphere.
  s <- standardised(alpha)
  curve <- coef(fit)[2:13]
  slope <- curve[1] + 2 * curve[2] * s + 2 * pmax(outer(s, knots, "-"), 0) %*% curve[-(1:2)]
  tangent <- MASS::Null(alpha)
  jacobian <- cbind(drop(slope) * numDeriv::jacobian(standardised, alpha) %*% tangent, model.matrix(fit))
  ridge <- rep(c(0, fit$sp), c(ncol(tangent) + 3, 10, ncol(effects)))
  bread <- solve(crossprod(jacobian, fit$weights * jacobian) + diag(ridge))
  # The penalty counts as information in the middle too, as in mgcv's vcov(sandwich = TRUE).
  scores <- jacobian * (y - fitted(fit))  # The links are canonical.
  sandwich <- bread %*% (crossprod(scores) + fit$sig2 * diag(ridge)) %*% bread
  errors <- function(covariance) {
    u <- seq_len(ncol(tangent))
    by_name(standard_errors(tangent %*% covariance[u, u] %*% t(tangent)), colnames(x), "index")
  }

  c(
    list(
      llf = -unname(fit$gcv.ubre), direction = by_name(alpha, colnames(x), "index"),
      bse = errors(bread * fit$sig2), robust_bse = errors(sandwich),
      edf = sum(fit$edf), deviance = deviance(fit), first_means = unname(fitted(fit)[1:5])
    ),
    if (!is.null(group)) list(group_sd = sqrt(fit$sig2 / fit$sp[[2]]))
  )
}

air <- read_data("airquality")
weather <- scale(air[c("Solar", "Wind", "Temp")])
colnames(weather) <- paste0("scale(", colnames(weather), ")")
bump <- read_data("sine_bump")[c(TRUE, FALSE, FALSE), ]

# The searches start from the linear fit, and from the direction that generated the data.
write_peers("single_index", c("mgcv", "numDeriv"), list(
  gaussian = single_index(air$Ozone^(1 / 3), weather, gaussian, coef(lm(air$Ozone ~ weather))[-1]),
  poisson_groups = single_index(
    bump$y, as.matrix(bump[c("x1", "x2", "x3")]), poisson, c(1, 1, 1), bump$group
  )
))
