# Rscript peers.R TABLE.csv REPEATS: elapsed seconds of one fit with standard errors, by each installed package.
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
fits <- list(
  betareg = function() vcov(betareg::betareg(y ~ x1 + x2 + x3 | x1 + x2 + x3, data = data)),
  gamlss = function() {
    vcov(gamlss(y ~ x1 + x2 + x3, sigma.formula = ~ x1 + x2 + x3, family = BE, data = data, trace = FALSE))
  }
)
for (name in names(fits)) {
  if (suppressMessages(suppressWarnings(require(name, character.only = TRUE, quietly = TRUE)))) {
    seconds <- replicate(as.integer(arguments[2]), system.time(fits[[name]]())[["elapsed"]])
    cat(name, as.character(packageVersion(name)), median(seconds), "\n")
  }
}
