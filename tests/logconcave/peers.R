# Log-concave densities by logcondens, and regressions from the definition of Chen (2010, chapter 2),
# which no package fits. Run: Rscript tests/logconcave/peers.R

source("tests/peers.R")

density_estimate <- function(y) {
  fit <- logcondens::activeSetLogCon(y)
  knot <- fit$IsKnot == 1
  list(llf = sum(fit$phi[match(y, fit$x)]), knots = fit$x[knot], log_density = fit$phi[knot])
}

# The density of y given x is proportional to exp(y x'beta + a y - sum_j c_j (y - u_j)+), with a kink
# c_j >= 0 at each inner response u_j. That is an exponential family, whose log-likelihood a general
# optimiser with bounds can maximise. The integrals are Gauss-Legendre sums between the responses.
regression <- function(formula, rows) {
  response <- model.response(model.frame(formula, rows))
  x <- scale(model.matrix(formula, rows)[, -1, drop = FALSE])
  y <- drop(scale(response))
  u <- sort(unique(y))
  inner <- u[-c(1, length(u))]
  rule <- statmod::gauss.quad(20)
  nodes <- c(outer((rule$nodes + 1) / 2, diff(u)) + rep(head(u, -1), each = 20))
  weights <- c(outer(rule$weights / 2, diff(u)))
  basis_at <- function(v) cbind(v, -pmax(outer(v, inner, "-"), 0))
  basis <- basis_at(nodes)
  observed <- colSums(cbind(x * y, basis_at(y)))
  beta <- seq_len(ncol(x))

  # The score and the information, from the first and second moments of the sufficient statistics.
  moments <- function(theta) {
    exponent <- drop(x %*% theta[beta]) %o% nodes + rep(basis %*% theta[-beta], each = nrow(x))
    largest <- apply(exponent, 1, max)
    mass <- exp(exponent - largest) * rep(weights, each = nrow(x))
    probability <- mass / rowSums(mass)
    means <- drop(probability %*% nodes)
    first <- cbind(x * means, probability %*% basis)
    mixed <- probability %*% (nodes * basis)
    second <- rbind(
      cbind(crossprod(x, mixed[, 1] * x), crossprod(x, mixed)),
      cbind(crossprod(mixed, x), crossprod(basis, colSums(probability) * basis))
    )
    list(
      llf = sum(observed * theta) - sum(log(rowSums(mass)) + largest),
      score = observed - colSums(first), information = second - crossprod(first), means = means
    )
  }

  is_kink <- seq_along(observed) > ncol(x) + 1
  theta <- nlminb(
    numeric(length(observed)), function(theta) -moments(theta)$llf,
    function(theta) -moments(theta)$score, function(theta) moments(theta)$information,
    lower = ifelse(is_kink, 0, -Inf)
  )$par
  free <- !is_kink | theta > 0
  optimum <- moments(theta)
  # The conditions of Karush, Kuhn and Tucker, which make a concave function's maximum global.
  stopifnot(abs(optimum$score[free]) < 1e-6, optimum$score[!free] < 1e-6)

  units <- sd(response) * attr(x, "scaled:scale")
  errors <- standard_errors(solve(optimum$information[free, free]))  # with the knots held fixed
  list(
    llf = optimum$llf - length(y) * log(sd(response)),
    params = by_name(theta[beta] / units, colnames(x)),
    bse = by_name(errors[beta] / units, colnames(x)),
    knots = mean(response) + sd(response) * c(min(u), inner[free[is_kink]], max(u)),
    first_means = mean(response) + sd(response) * optimum$means[1:5]
  )
}

cars <- read_data("cars")
air <- read_data("airquality")
write_peers("logconcave", c("logcondens", "statmod"), list(
  density = list(cars = density_estimate(cars$dist), airquality = density_estimate(air$Ozone)),
  regression = list(
    cars = regression(dist ~ speed, cars),
    airquality = regression(Ozone ~ Temp + Wind + factor(Month), air)
  )
))
