# The Hosmer-Lemeshow statistics of test_binned.py. Run it from the root of the repository.
statistic <- function(score, observed, fitted, groups) {
  score <- round(score, 10)
  group <- cut(score, unique(quantile(score, 0:groups / groups)), include.lowest = TRUE)
  expected <- rowsum(fitted, group)
  print(sum((rowsum(observed, group) - expected)^2 / expected), digits = 8)
}
births <- read.csv("tests/data/low_birth_weight.csv")
p <- fitted(glm(low ~ age + lwt + race + smoke, binomial, births))
statistic(p, cbind(1 - births$low, births$low), cbind(1 - p, p), 10)

women <- read.csv("tests/data/womenlf.csv")
women$partic <- factor(women$partic)
p <- fitted(nnet::multinom(partic ~ hincome + children, women, reltol = 1e-14, trace = FALSE))
statistic(1 - p[, 1], diag(3)[women$partic, ], p, 5)

women$partic <- factor(women$partic, c("not.work", "parttime", "fulltime"))
p <- fitted(MASS::polr(partic ~ hincome + children, women, control = list(reltol = 1e-14)))
statistic(c(p %*% 1:3), diag(3)[women$partic, ], p, 5)
