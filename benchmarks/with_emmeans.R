# The workloads in R's emmeans.
# Usage: Rscript with_emmeans.R WORKLOAD FOLDER FORMULA PART SECONDS REPEATS
# It reads its inputs from FOLDER, writes its table there, and prints the time of that first call.
# Then it times one turn, of up to SECONDS or REPEATS, for each line that it reads.
arguments <- commandArgs(trailingOnly = TRUE)
suppressPackageStartupMessages(library(emmeans))
emm_options(msg.interaction = FALSE, rg.limit = 1e6)
input <- function(name) read.csv(file.path(arguments[2], name), stringsAsFactors = TRUE)
formula <- as.formula(arguments[3])
part <- seq_len(as.integer(arguments[4]))
rule <- setNames(as.numeric(arguments[5:6]), c("seconds", "repeats"))
data <- input("data.csv")

mixed <- function(method) {
  fit <- lme4::lmer(y ~ arm * time + (time | subject), data)
  function() summary(pairs(emmeans(fit, "arm", lmer.df = method)))
}

linear <- function(table) {
  fit <- lm(formula, data)
  function() summary(table(fit))
}

call <- switch(arguments[1],
  "small" = linear(function(fit) pairs(emmeans(fit, "a", by = "b"))),
  "tukey" = linear(function(fit) pairs(emmeans(fit, "g"))),
  "wide" = linear(function(fit) emmeans(fit, "f0", nuisance = paste0("f", 2:19))),
  "dunnett" = linear(function(fit) contrast(emmeans(fit, "g"), "trt.vs.ctrl", adjust = "mvt")),
  "posterior-pairs" = {
    draws <- as.matrix(input("draws.csv"))
    colnames(draws) <- colnames(model.matrix(formula, data))
    function() summary(pairs(emmeans(qdrg(formula, data, mcmc = draws), "g")))
  },
  "satterthwaite" = mixed("satterthwaite"),
  "kenward-roger" = mixed("kenward-roger"),
  "crossed" = {
    fit <- lme4::lmer(formula, data)
    function() summary(pairs(emmeans(fit, "arm", lmer.df = "satterthwaite", lmerTest.limit = 1e6)))
  },
  "many-fits" = {
    fits <- lapply(input("responses.csv")[part], function(y) lm(formula, replace(data, "y", y)))
    one <- function(fit) as.data.frame(summary(pairs(emmeans(fit, "a", data = data))))
    function() do.call(rbind, lapply(fits, one))
  },
  "many-grids" = {
    at <- list(x = input("grids.csv")$x[part])
    linear(function(fit) pairs(emmeans(fit, "a", by = "x", at = at, nesting = NULL)))
  }
)

timed <- function() {
  start <- Sys.time()
  answer <<- call()
  as.numeric(Sys.time() - start, units = "secs")
}

first <- timed()
write.csv(as.data.frame(answer), file.path(arguments[2], "emmeans.csv"), row.names = FALSE)
cat(sprintf('{"first": %f}\n', first))
turns <- file("stdin", "r")
while (length(readLines(turns, 1))) {
  times <- timed()
  while (sum(times) < rule["seconds"] && length(times) < rule["repeats"]) times <- c(times, timed())
  cat(median(times), "\n")
}
