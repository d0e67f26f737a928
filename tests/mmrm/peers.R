# Writes peers.json: Satterthwaite's and Kenward and Roger's tests of linear mixed models that are
# small, nested three deep, or crossed with slopes. The last two are singular.
# Rscript tests/mmrm/peers.R
source("tests/peers.R")
suppressMessages(library(lmerTest))

sleep <- read_data("sleepstudy")
oats <- read_data("oats")
carrots <- read_data("carrots")

tests <- function(formula, data) {
  control <- lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10), check.conv.singular = "ignore")
  fit <- lmer(formula, data, control = control)
  by_method <- function(method) {
    table <- coef(summary(fit, ddf = method))
    joint <- contestMD(fit, diag(nrow(table))[-1, , drop = FALSE], ddf = method)
    list(se = unname(table[, 2]), df = unname(table[, 3]), f = joint$`F value`, df2 = joint$DenDF)
  }
  list(
    singular = isSingular(fit),
    satterthwaite = by_method("Satterthwaite"), kenward_roger = by_method("Kenward-Roger")
  )
}

write_peers("mmrm", c("lme4", "lmerTest", "pbkrtest"), list(
  few_subjects = tests(
    Reaction ~ Days + I(Days^2) + (Days | Subject), subset(sleep, Days < 3 & Subject > 333)[-2, ]
  ),
  uncorrelated = tests(
    Reaction ~ Days + I(Days^2) + (Days || Subject), subset(sleep, (Subject + Days) %% 4 > 0)
  ),
  three_levels = tests(
    grain ~ variety + (1 | block / variety / high),
    within(oats[-c(1, 8, 30), ], high <- nitrogen > "N2")
  ),
  crossed_slopes = tests(
    preference ~ sweet + home + (sweet | consumer) + (1 | product),
    subset(carrots, consumer %in% unique(consumer)[1:25])
  )
))
