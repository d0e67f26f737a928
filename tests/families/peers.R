# Ordinal, multinomial, hurdle, censored and quasi-likelihood fits. Run: Rscript tests/families/peers.R

source("tests/peers.R")
library(ordinal)

wine <- transform(read_data("wine"), rating = ordered(rating))
housing <- transform(read_data("housing"), Sat = ordered(Sat, c("Low", "Medium", "High")))
recreation <- read_data("recreation")
cbpp <- read_data("cbpp")
ozone <- subset(read_data("airquality"), !is.na(Ozone))
strict <- glm.control(epsilon = 1e-14, maxit = 200)

# "tempwarm" is "temp[T.warm]".
coded <- function(labels) {
  labels <- sub("(Intercept)", "Intercept", labels, fixed = TRUE)
  sub("(temp|contact|Infl|Type|Cont)([A-Za-z]+)$", "\\1[T.\\2]", labels)
}

summarised <- function(llf, params, covariance, labels, ...) {
  list(
    llf = as.numeric(llf), params = by_name(params, labels),
    bse = by_name(standard_errors(covariance), labels), ...
  )
}

from_clm <- function(fit, rows) {
  thresholds <- sub(".(Intercept)", "", names(fit$alpha), fixed = TRUE)
  labels <- coded(c(
    paste0("threshold~", sub(".", ":", thresholds, fixed = TRUE)), names(fit$beta),
    sprintf("dispersion~%s", names(fit$zeta))
  ))
  new <- rows[c(1, 20, 50), setdiff(names(rows), c("rating", "Sat"))]
  predicted <- predict(fit, new, se.fit = TRUE)
  summarised(
    logLik(fit), coef(fit), vcov(fit), labels,
    probabilities = unname(predicted$fit), errors = unname(predicted$se.fit)
  )
}

from_quasi <- function(smaller, larger) {
  test <- anova(smaller, larger, test = "F")
  list(
    params = by_name(coef(larger)), bse = by_name(standard_errors(vcov(larger))),
    pvalues = by_name(coef(summary(larger))[, 4]), f = test$F[2], f_pvalue = test$`Pr(>F)`[2]
  )
}

ordinal <- list()
for (link in c("logit", "probit", "cloglog")) {
  ordinal[[paste("scale", link)]] <- from_clm(clm(
    Sat ~ Infl + Type + Cont, scale = ~ Cont + Type, data = housing, weights = Freq, link = link
  ), housing)
  ordinal[[paste("nominal", link)]] <- from_clm(
    clm(rating ~ temp, nominal = ~contact, data = wine, link = link), wine
  )
}
ordinal$both <- from_clm(clm(
  Sat ~ Type + Cont, scale = ~Cont, nominal = ~Infl, data = housing, weights = Freq
), housing)

plain <- clm(rating ~ temp + contact, data = wine)
ratios <- list(
  nominal = nominal_test(plain)["contact", "LRT"], scale = scale_test(plain)["temp", "LRT"]
)

multinomial <- nnet::multinom(
  Sat ~ Infl + Cont, housing, weights = Freq, trace = FALSE, reltol = 1e-15
)
# pscl takes differences in steps of 0.001, which are too long for a coefficient per dollar.
hurdle <- pscl::hurdle(
  trips ~ ski + cost + offset(log(income)) | quality, transform(recreation, cost = costS / 100),
  dist = "negbin",
  control = pscl::hurdle.control(reltol = 1e-15)
)
tobit <- survival::survreg(
  survival::Surv(pmin(Ozone, 80), Ozone <= 80) ~ Wind + Temp, ozone, weights = Month,
  dist = "lognormal"
)
wald <- glm(Reaction ~ Days, inverse.gaussian, read_data("sleepstudy"), control = strict)
counts <- glm(trips ~ quality + ski + costS, quasipoisson, recreation, control = strict)
cases <- glm(
  cbind(incidence, size - incidence) ~ factor(period), quasibinomial, cbpp, control = strict
)

write_peers("families", c("ordinal", "nnet", "pscl", "survival"), c(ordinal, list(
  ratios = ratios,
  multinomial = summarised(
    logLik(multinomial), c(t(coef(multinomial))), vcov(multinomial),
    coded(sub(":", "~", colnames(vcov(multinomial))))
  ),
  # pscl models the chance of a positive count, and we that of a zero.
  hurdle = list(
    llf = as.numeric(logLik(hurdle)),
    params = c(
      by_name(hurdle$coefficients$count), by_name(-hurdle$coefficients$zero, part = "zero"),
      list(`dispersion~Intercept` = -log(unname(hurdle$theta)))
    ),
    bse = by_name(standard_errors(vcov(hurdle, "count"))),
    means = unname(fitted(hurdle)[1:3])
  ),
  censored = summarised(
    logLik(tobit), c(coef(tobit), 2 * log(tobit$scale)),
    vcov(tobit) * tcrossprod(c(1, 1, 1, 2)), c(names(coef(tobit)), "dispersion~Intercept")
  ),
  inverse_gaussian = list(params = by_name(coef(wald)), bse = by_name(standard_errors(vcov(wald)))),
  quasipoisson = from_quasi(update(counts, . ~ quality), counts),
  quasibinomial = from_quasi(update(cases, . ~ 1), cases)
)))
