# Fits the models of a folder's requests.json to its 1.csv, 2.csv and so on, and writes fits.json.
# peer.py describes both files.
suppressMessages({library(glmmTMB); library(jsonlite)})
folder <- commandArgs(trailingOnly = TRUE)[[1]]

families <- list(
  gaussian = gaussian(), binomial = binomial(), `beta-binomial` = betabinomial(),
  poisson = poisson(), nbinom1 = nbinom1(), nbinom2 = nbinom2(),
  `truncated-poisson` = truncated_poisson(), `truncated-nbinom2` = truncated_nbinom2(),
  gamma = ziGamma(link = "log"), beta = beta_family()
)

formula_or <- function(text, default) as.formula(if (is.null(text)) default else text)

# Only Linux reports the most memory that a process has held in this way.
peak_bytes <- function() {
  if (!file.exists("/proc/self/status")) return(NA)
  1024 * as.numeric(gsub("\\D", "", grep("VmHWM", readLines("/proc/self/status"), value = TRUE)))
}

fit_model <- function(request, data) {
  formula <- request$formula
  if (request$family %in% c("binomial", "beta-binomial")) {
    formula <- sub("^y", "cbind(y, trials - y)", formula)
  }
  seconds <- system.time({
    # lsmjax fits a linear normal model by REML, so glmmTMB must too.
    fit <- glmmTMB(
      as.formula(formula), data, families[[request$family]],
      ziformula = formula_or(request$zero, "~ 0"),
      dispformula = formula_or(request$dispersion, "~ 1"),
      REML = request$family == "gaussian"
    )
  }, gcFirst = FALSE)[["elapsed"]]
  tables <- coef(summary(fit))
  coefficients <- rbind(tables$cond, tables$zi)
  list(
    # logLik() is NA wherever the Hessian is not positive definite, but the objective never is.
    log_likelihood = -fit$fit$objective,
    is_sound = fit$fit$convergence == 0 && isTRUE(fit$sdr$pdHess),
    estimates = I(unname(coefficients[, 1])),
    ses = I(unname(coefficients[, 2])),
    seconds = seconds,
    peak_bytes = peak_bytes()
  )
}

requests <- read_json(file.path(folder, "requests.json"))
fits <- lapply(seq_along(requests), function(number) {
  data <- read.csv(file.path(folder, paste0(number, ".csv")), stringsAsFactors = TRUE)
  tryCatch(
    suppressWarnings(fit_model(requests[[number]], data)),
    error = function(error) list(error = conditionMessage(error))
  )
})
write_json(fits, file.path(folder, "fits.json"), auto_unbox = TRUE, digits = NA, na = "null")
