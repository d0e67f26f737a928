# Tensor-product smooths by mgcv. Run: Rscript tests/surfaces/peers.R

source("tests/peers.R")
suppressMessages(library(mgcv))

air <- read_data("airquality")
epilepsy <- transform(read_data("epilepsy"), arm = factor(trt), id = factor(subject))

# The linear predictor and its error at every third row, without any random effects.
surface <- function(formula, rows, family = gaussian) {
  fit <- gam(formula, family, rows, method = "REML")
  some <- rows[seq(1, nrow(rows), 3), ]
  fitted <- predict(fit, some, se.fit = TRUE, exclude = "s(id)")
  list(link = signif(as.vector(fitted$fit), 6), se = signif(as.vector(fitted$se.fit), 4))
}

write_peers("surfaces", "mgcv", list(
  gaussian = surface(log(Ozone) ~ te(Wind, Temp), air),
  gamma = surface(Ozone ~ te(Solar, Temp, k = c(4, 6)) + s(Wind), air, Gamma("log")),
  p_splines = surface(log(Ozone) ~ te(Wind, Temp, bs = "ps", k = 6), air),
  unpenalised = surface(log(Ozone) ~ te(Wind, Temp, k = 4, fx = TRUE), air),
  by_number = surface(log(Ozone) ~ te(Wind, Temp, by = Solar), air),
  by_factor = surface(log(y + 1) ~ arm + te(lbase, period, by = arm, k = 4), epilepsy),
  mixed = surface(y ~ trt + te(lbase, period, k = 4) + s(id, bs = "re"), epilepsy, poisson)
))
