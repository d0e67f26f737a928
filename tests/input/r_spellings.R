# Writes r_spellings.json: R's coefficients for formulas that are given to bayeslong unchanged,
# and its predictions for new rows. Run it from the repository's root:
#   Rscript tests/input/r_spellings.R
library(splines)
prepared <- function(d) {
  d$site <- c("north", "east", "west")[d$subject %% 3 + 1]
  d$base.count <- d$base + d$subject %% 5
  d
}
d <- prepared(read.csv("bayeslong/datasets/data/epilepsy.csv"))
new <- d[c(2, 50, 99, 196), ]
terms <- r"--(
I(age^2) + I(-lbase^2) + I(2^-period) + I(2^period^0.5)
sin(pi * age / 7) + cos(2 * pi * period / 5) + tan(lage) + atan(lbase)
log(base, 10) + log(age, base = 2) + log(base.count)
I(age > 25 & base < 30) + I(trt == 1 | V4) + I(!period == 1)
I(age > 30 | base > 40 & trt == 0) + I(!(age > 25) & !trt)
I(site %in% c("east", "west")) + I(period %in% 2:3) + I(!subject %in% c(1, 5:20))
I(2 * age %% 5) + I(-age %% 7) + I(3 * base %/% 4) + I(age^2 %% 3)
(age > 30) + (site == "east"):lbase + I((V4 == TRUE) * 2L)
as.factor(period) + as.character(trt)
factor(period, levels = c(3, 1, 2, 4, 9)) + factor(site, c("west", "east", "north"))
factor(period, labels = c("a", "b", "b", "c")) + factor(trt, levels = c("1", "0"))
ordered(period) + factor(site, levels = c("west", "north", "east"), ordered = TRUE)
relevel(factor(site), ref = "west") * trt + relevel(as.factor(period), "3")
relevel(factor(site), 2) + relevel(factor(age > 30), ref = "TRUE")
interaction(site, trt)
as.numeric(age > 30) + as.integer(age / 7) + as.numeric(factor(site)) + as.logical(period - 1)
as.numeric(as.character(factor(base)))
ifelse(age > 30, "old", "young") + ifelse(site == "east" & trt == 1, log(base), 0)
ifelse(age < 25, 0, ifelse(age < 35, 1, 5))
cut(age, 3) + cut(base, c(0, 20, 50, Inf))
cut(age, breaks = seq(18, 42, by = 8), right = FALSE, include.lowest = TRUE)
cut(age, c(-Inf, 25, 30, Inf), labels = c("young", "middle", "aged")) + cut(base, 4, labels = F)
cut(base, quantile(base, 0:4 / 4), include.lowest = T)
ns(age, 3)
ns(base, df = 5):trt + splines::ns(age, df = 1)
ns(age, knots = c(25, 30), Boundary.knots = c(20, 40))
0 + ns(age, df = 4, intercept = TRUE)
ns(base, knots = quantile(base, c(0.3, 0.6))) + ns(age, knots = 30)
bs(age, df = 5) + bs(base, knots = c(20, 40), degree = 1)
bs(age, knots = 30, Boundary.knots = c(10, 50))
poly(age, 2, raw = TRUE) + stats::poly(base, degree = 3)
scale(age, center = TRUE, scale = FALSE) + scale(base)
I((age - mean(age, na.rm = TRUE)) / sd(age)) + I(base > median(base)) + I(lbase / var(lbase))
pmax(age - 30, 0) + pmin(base, age, 25) + I(age / max(age) * period)
floor(age / 10) + ceiling(base / 9) + round(lage, digits = 1) + sign(lbase) + trunc(3 * lbase)
qlogis(age / 50) + plogis(lbase) + qnorm(period / 5)
C(factor(period), contr.sum) + C(factor(site), contr.helmert)
site + age %in% site
(age + lbase + site)^2 - age:site
age + I(2 * age) + lbase + I(age - lbase) + trt
factor(V4) * factor(period)
)--"
terms <- strsplit(trimws(terms), "\n")[[1]]
numbers <- function(x) paste0("[", paste(sprintf("%.12g", x), collapse = ", "), "]")
entry <- function(text) {
  fit <- lm(as.formula(paste("y ~", text)), d)
  # R takes a column's summaries afresh from new rows, so the fitted values stand in for those.
  sprintf('  "%s": {\n    "params": %s,\n    "predictions": %s\n  }', gsub('"', "'", text),
          numbers(na.omit(coef(fit))), numbers(fitted(fit)[rownames(new)]))
}
beyond <- predict(lm(y ~ ns(age, 4), d), data.frame(age = c(5, 30, 60)))
writeLines(c("{", paste0(vapply(terms, entry, ""), ","),
             sprintf('  "beyond the knots": %s', numbers(beyond)), "}"),
           "tests/input/r_spellings.json")
