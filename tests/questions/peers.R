# Marginal means and tables of terms by emmeans and car. Run: Rscript tests/questions/peers.R

source("tests/peers.R")
suppressMessages({
  library(emmeans)
  library(car)
  library(splines)
})
emm_options(msg.interaction = FALSE, msg.nesting = FALSE, cov.keep = character(0))
options(contrasts = c("contr.sum", "contr.poly"))  # which type 3 needs
strict <- glm.control(epsilon = 1e-14, maxit = 200)

# The estimable rows of a table, by their positions from 0, under bayeslong's names.
rows <- function(grid, adjust = "none", type = "response") {
  table <- as.data.frame(summary(grid, infer = TRUE, adjust = adjust, type = type))
  first <- match("SE", names(table)) - 1
  known <- which(!is.na(table[[first]]))
  values <- list(
    row = known - 1, estimate = table[[first]][known], se = table$SE[known],
    lower = table[[first + 3]][known], upper = table[[first + 4]][known]
  )
  if (grid@misc$estType %in% c("contrast", "pairs")) values$pvalue <- table$p.value[known]
  lapply(values, I)
}
later <- function(grid, ...) rows(contrast(grid, "revpairwise"), ...)
terms_of <- function(fit, type, ...) {
  table <- Anova(fit, type = type, ...)
  table <- table[!rownames(table) %in% c("(Intercept)", "Residuals"), ]
  statistic <- table[[grep("^(F|Chisq)", names(table))[1]]]
  list(term = I(rownames(table)), statistic = I(statistic), pvalue = I(table[[ncol(table)]]))
}

cases <- list()

answers <- subset(read_data("verbagg"), (id + nchar(item)) %% 3 > 0 & id <= 120)
fit <- glm(y ~ Gender * btype * situ + Anger * btype, binomial, answers, control = strict)
means <- emmeans(fit, ~ btype | situ, weights = "proportional")
cases$three_way <- list(
  means = rows(means), contrasts = later(means, "tukey"),
  slopes = rows(emtrends(fit, ~ btype, "Anger"), type = "link"),
  slope_contrasts = later(emtrends(fit, ~ btype, "Anger"), "holm", "link"),
  joint_frequencies = rows(emmeans(fit, ~ Gender, weights = "proportional", at = list(Anger = 30))),
  interaction = rows(contrast(emmeans(fit, ~ Gender * situ), interaction = "revpairwise")),
  type_2 = terms_of(fit, 2, test.statistic = "Wald"),
  type_3 = terms_of(fit, 3, test.statistic = "Wald")
)

oats <- read_data("oats")
holed <- subset(oats, !(variety == "Victory" & nitrogen == "N4"))
fit <- lm(grain ~ block + variety * nitrogen, holed)
cases$empty_cell <- list(
  means = rows(emmeans(fit, ~ variety)), contrasts = later(emmeans(fit, ~ variety)),
  blocks = rows(contrast(emmeans(fit, ~ block), "consec"), "bonferroni"),
  seen_cells = rows(emmeans(fit, ~ block, weights = "proportional")),
  type_2 = suppressMessages(terms_of(fit, 2))
)

uneven <- oats[seq_len(nrow(oats)) %% 5 > 0, ]
cases$no_intercept <- list(type_3 = terms_of(lm(grain ~ 0 + variety * nitrogen, uneven), 3))
fit <- lm(grain ~ variety / nitrogen, uneven)
cases$nested <- list(type_2 = terms_of(fit, 2), type_3 = terms_of(fit, 3))

air <- na.omit(read_data("airquality")[c("Ozone", "Wind", "Temp", "Month")])
fit <- glm(Ozone ~ factor(Month) + ns(Temp, df = 3) + Wind, Gamma, air, control = strict)
at <- list(Temp = c(65, 80, 90))
cases$inverse_link <- list(
  means = rows(emmeans(fit, ~ Temp, at = at, df = df.residual(fit)))[c("row", "estimate", "se")],
  slopes = rows(emtrends(fit, ~ Temp, "Temp", at = at, delta.var = 1e-6, df = df.residual(fit)), type = "link")
)

pups <- read_data("ratpup")
fit <- lmerTest::lmer(weight ~ dose * size + sex + (1 | litter), pups)
slopes <- emtrends(fit, ~ dose, "size", lmer.df = "kenward-roger")
cases$kenward_roger <- list(
  means = rows(emmeans(fit, ~ dose | size, at = list(size = c(8, 14)), lmer.df = "kenward-roger")),
  slopes = rows(slopes), slope_contrasts = later(slopes, "tukey"),
  type_2 = terms_of(fit, 2, test.statistic = "F"), type_3 = terms_of(fit, 3, test.statistic = "F")
)

koch <- transform(read_data("koch"), y = ordered(y), trt = factor(trt))
fit <- ordinal::clm(y ~ trt * visit, data = koch)
probabilities <- emmeans(fit, ~ y | trt, mode = "prob")
cases$ordinal <- list(
  means = rows(probabilities)[c("row", "estimate", "se")],
  contrasts = later(emmeans(fit, ~ trt | y, mode = "prob")),
  latent = later(emmeans(fit, ~ trt, mode = "latent"), type = "link")
)
koch$state <- factor(koch$y, ordered = FALSE)
fit <- nnet::multinom(state ~ trt * visit, koch, trace = FALSE, reltol = 1e-15, maxit = 1000)
cases$multinomial <- list(
  means = rows(emmeans(fit, ~ state | trt, df = Inf))[c("row", "estimate", "se")],
  contrasts = later(emmeans(fit, ~ trt | state, df = Inf))
)

visits <- transform(read_data("nmes"), ill = factor(chronic > 1))
fit <- pscl::hurdle(visits ~ ill + school | ill + age, visits, reltol = 1e-15)
cases$hurdle <- list(means = rows(emmeans(fit, ~ ill))[c("row", "estimate", "se")])

write_peers("questions", c("emmeans", "car", "lmerTest", "pbkrtest", "ordinal", "nnet", "pscl"), cases)
