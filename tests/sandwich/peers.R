# CR2 errors, their df and joint tests by clubSandwich. Run: Rscript tests/sandwich/peers.R

source("tests/peers.R")
suppressMessages({ library(clubSandwich); library(lme4); library(nlme) })

epilepsy <- read_data("epilepsy")
cbpp <- read_data("cbpp")
sleep <- subset(read_data("sleepstudy"), (Subject + Days) %% 4 != 0)
oats <- read_data("oats")[-c(3, 17, 18, 40, 66), ]
tight <- glm.control(epsilon = 1e-13, maxit = 100)

# The first `count` coefficients, and the approximate Hotelling test of the second and third.
cr2 <- function(fit, ..., count = NULL) {
  covariance <- vcovCR(fit, type = "CR2", ...)
  table <- coef_test(fit, covariance, coefs = if (is.null(count)) "All" else seq_len(count))
  joint <- Wald_test(fit, constrain_zero(2:3), covariance, test = "HTZ")
  list(se = table$SE, df = table$df, F = joint$Fstat, df_F = joint$df_denom, p = joint$p_val)
}

# A GEE with a fixed correlation is this generalised least squares.
serial <- function(rho) {
  gls(Reaction ~ Days + I(Days^2), sleep, corAR1(rho, ~ Days | Subject, fixed = TRUE))
}

write_peers("sandwich", c("clubSandwich", "lme4", "nlme"), list(
  poisson = cr2(glm(y ~ lbase + trt + lage, poisson, epilepsy, control = tight), cluster = epilepsy$subject),
  gamma = cr2(glm(Reaction ~ Days + I(Days^2), Gamma("log"), sleep, control = tight), cluster = sleep$Subject),
  trials = cr2(
    glm(cbind(incidence, size - incidence) ~ factor(period), binomial, cbpp, control = tight),
    cluster = cbpp$herd
  ),
  dummies = cr2(lm(Reaction ~ Days + I(Days^2) + factor(Subject), sleep), cluster = sleep$Subject, count = 3),
  slopes = cr2(lmer(
    Reaction ~ Days + I(Days^2) + (Days | Subject), sleep,
    control = lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10))
  )),
  nested = cr2(lme(grain ~ variety + nitrogen, oats, ~ 1 | block / variety)),
  ar1 = cr2(serial(0.6)),
  exchangeable = cr2(gls(grain ~ variety, oats, corCompSymm(-0.05, ~ 1 | block, fixed = TRUE)))
))
