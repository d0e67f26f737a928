# Writes peers.json: what each R call in the tables of docs/translation.md gives. The calls are read
# from that page. Those of mmrm are left to tests/mmrm, which compares every structure with it.
# Rscript tests/translation/peers.R
source("tests/peers.R")
packages <- c("lme4", "glmmTMB", "ordinal", "nlme", "emmeans", "car", "geepack", "pscl")
suppressMessages(for (name in setdiff(packages, "car")) library(name, character.only = TRUE))
emm_options(lmer.df = "asymptotic", msg.interaction = FALSE)

seizures <- with(read_data("epilepsy"), data.frame(
  y, x = lbase, arm = c("a", "b")[trt + 1], id = subject, t = period, visit = paste0("v", period)
))
ratings <- with(read_data("koch"), data.frame(
  y = factor(y), x = visit, arm = c("a", "b")[trt + 1], id = subject
))
trips <- with(read_data("recreation"), data.frame(y = trips, x = quality, arm = c("a", "b")[ski + 1]))

# The frame and the formula of a call, by the function that it begins with.
setting <- function(call) switch(sub("\\(.*", "", call),
  clmm = c("ratings", "y ~ x + (1 | id)"),
  clm = c("ratings", "y ~ x"),
  zeroinfl = , hurdle = c("trips", "y ~ x"),
  gls = , geeglm = c("seizures", "y ~ x"),
  c("seizures", "y ~ x + (1 | id)")
)

# Of a fit, the slope in x and its standard error. Of another result, its numbers.
numbers <- function(result) {
  if (inherits(result, "emmGrid")) {
    table <- summary(result)
    return(c(table[[attr(table, "estName")]], table$SE))
  }
  if (inherits(result, "anova")) return(result$Chisq)
  if (is.numeric(result) || inherits(result, c("VarCorr.merMod", "ranef.mer"))) {
    return(unname(c(unlist(result))))
  }
  table <- coef(summary(result))
  if (!is.data.frame(table) && is.list(table)) table <- table[[1]]
  unname(unlist(table["x", 1:2]))
}

page <- paste(readLines("docs/translation.md"), collapse = "\n")
rows <- grep("^\\| `", strsplit(sub("## statsmodels.*", "", page), "\n")[[1]], value = TRUE)
calls <- gsub("\\|", "|", sub("^\\| `([^`]*)`.*", "\\1", rows), fixed = TRUE)
calls <- calls[!startsWith(calls, "mmrm")]

fit <- lmer(y ~ x + arm + visit + (1 | id), seizures)
write_peers("translation", packages, sapply(calls, simplify = FALSE, function(call) {
  d <<- get(setting(call)[1])
  f <<- as.formula(setting(call)[2], globalenv())
  result <- suppressMessages(eval(parse(text = call), globalenv()))
  list(d = setting(call)[1], f = setting(call)[2], numbers = I(numbers(result)))
}))
