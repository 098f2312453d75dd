# It writes survival.json. From the root of the checkout:
#   python -m tests.survival.tables FOLDER && Rscript tests/survival/survival.R FOLDER
library(survival)
invisible(Sys.setlocale("LC_COLLATE", "C")) # so that a factor has the same reference
folder <- commandArgs(TRUE)[1]
listed <- function(x) I(unname(x))

fitted <- lapply(jsonlite::read_json(file.path(folder, "cases.json")), function(case) {
  data <- as.data.frame(nanoparquet::read_parquet(file.path(folder, paste0(case$table, ".parquet"))))
  given <- case$options
  formula <- as.formula(paste(case$formula, if (length(given$offset)) "+ offset(o)"))
  kept <- complete.cases(data[all.vars(formula)])
  if (length(given$where)) kept <- kept & eval(str2lang(given$where), data) %in% TRUE
  data <- data[kept, ]
  arguments <- list(formula, data = quote(data), robust = length(c(given$cov, given$cluster)) > 0)
  for (name in c("weights", "cluster")) if (length(given[[name]])) arguments[[name]] <- as.name(given[[name]])
  is_cox <- startsWith(case$family, "cox")
  fit <- if (is_cox) {
    # R would tie more of the continuous times than rounding errors explain.
    control <- coxph.control(eps = 1e-11, timefix = nrow(data) < 1e5)
    ties <- if (case$family == "cox") "efron" else "breslow"
    do.call("coxph", c(arguments, list(ties = ties, control = control, model = TRUE)))
  } else {
    control <- survreg.control(rel.tolerance = 1e-12, maxiter = 100)
    do.call("survreg", c(arguments, list(dist = case$family, control = control)))
  }
  some <- round(seq(1, nrow(data), length.out = 12))
  stop <- fit$y[, ncol(fit$y) - 1]
  times <- quantile(stop[fit$y[, ncol(fit$y)] == 1], c(0.1, 0.5, 0.9), type = 1)
  figures <- list(
    coefficients = listed(coef(fit)), errors = listed(sqrt(diag(vcov(fit)))[seq_along(coef(fit))]),
    log_likelihood = fit$loglik[2], rows = which(kept)[some] - 1, times = listed(times),
    deviance = listed(residuals(fit, "deviance")[some]), concordance = concordance(fit)$concordance
  )
  if (!is_cox) {
    eta <- fit$linear.predictors[some]
    survival <- sapply(times, function(t) 1 - psurvreg(t, eta, fit$scale, case$family))
    return(c(figures, list(scale = fit$scale, survival = unname(survival))))
  }
  # The baseline at terms of 0, of the stratum of each of some rows.
  curves <- survfit(fit, newdata = data[some, ], se.fit = FALSE)
  hazard <- t(sapply(seq_along(some), function(k) summary(curves[k], times, extend = TRUE)$cumhaz))
  eta <- as.vector(model.matrix(fit)[some, ] %*% coef(fit)) + if (length(given$offset)) data$o[some] else 0
  tests <- cox.zph(fit)$table
  c(figures, list(
    null_log_likelihood = fit$loglik[1], survival = exp(-hazard), baseline = hazard / exp(eta),
    martingale = listed(residuals(fit)[some]), zph = listed(tests[, "chisq"]), zph_df = listed(tests[, "df"])
  ))
})
smooth <- mgcv::gam(dtime ~ hormon + s(age, bs = "cr") + s(nodes, bs = "cr"), mgcv::cox.ph, rotterdam, weights = death)
some <- predict(smooth, rotterdam[seq(1, 2982, 200), ], se.fit = TRUE)
fitted$smooths <- list(edf = summary(smooth)$edf, link = as.vector(some$fit), error = as.vector(some$se.fit))
fitted$version <- as.character(packageVersion("survival"))
lines <- sapply(fitted, jsonlite::toJSON, auto_unbox = TRUE, digits = I(11))
writeLines(c("{", paste0('"', names(lines), '": ', lines, c(rep(",", length(lines) - 1), "")), "}"), "tests/survival/survival.json")
