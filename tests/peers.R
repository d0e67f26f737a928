# What every tests/<model>/peers.R shares. Run those scripts from the root of the repository.

options(warn = 2)  # A peer that warns, of convergence for one, gives no reference value.

read_data <- function(name) {
  paths <- file.path(c("bayeslong/datasets/data", "tests/data"), paste0(name, ".csv"))
  read.csv(paths[file.exists(paths)][1])
}

# Values by parameter, under bayeslong's names: "(Intercept)" of the part "zero" is "zero~Intercept".
by_name <- function(values, labels = names(values), part = NULL) {
  labels <- sub("(Intercept)", "Intercept", labels, fixed = TRUE)
  labels <- sub("^factor\\((\\w+)\\)(\\w+)$", "C(\\1)[T.\\2]", labels)
  if (!is.null(part)) labels <- paste0(part, "~", labels)
  stopifnot(length(labels) == length(values))
  as.list(setNames(as.numeric(values), labels))
}

standard_errors <- function(covariance) sqrt(diag(as.matrix(covariance)))

write_peers <- function(folder, packages, cases) {
  stopifnot(all(rapply(cases, is.finite, "numeric")))
  versions <- sapply(packages, function(x) packageDescription(x)$Version, simplify = FALSE)
  versions <- c(list(R = as.character(getRversion())), versions)
  jsonlite::write_json(
    list(versions = versions, cases = cases), file.path("tests", folder, "peers.json"),
    auto_unbox = TRUE, digits = I(10), pretty = TRUE
  )
}
