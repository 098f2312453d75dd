# It writes lme4.json. From the root of the checkout:
#   python -m tests.mixed.tables FOLDER && Rscript tests/mixed/lme4.R FOLDER
library(lme4)
library(glmmTMB)
folder <- commandArgs(TRUE)[1]
cases <- jsonlite::fromJSON(file.path(folder, "cases.json"))
tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-8), calc.derivs = FALSE)
own <- function(x) if (is.list(x) && !is.null(x$cond)) x$cond else x
fitted <- lapply(cases$mixed, function(case) {
  data <- read.csv(file.path(folder, paste0(case[1], ".csv")), stringsAsFactors = TRUE)
  fit <- eval(str2lang(case[2]))
  rows <- round(seq(1, nrow(data), length.out = 12))
  effects <- as.data.frame(ranef(fit))
  first <- head(effects[effects$grpvar == effects$grpvar[1], ], 5)
  list(
    coefficients = I(unname(own(fixef(fit)))),
    errors = I(unname(sqrt(diag(as.matrix(own(vcov(fit))))))),
    covariances = lapply(own(VarCorr(fit)), function(x) I(as.vector(x))),
    sigma = sigma(fit), log_likelihood = as.numeric(logLik(fit)),
    rows = rows - 1, link = unname(predict(fit)[rows]),
    first = list(group = as.character(first$grpvar[1]), values = first$condval, errors = first$condsd)
  )
})
data <- transform(read.csv(file.path(folder, "simulated.csv")), shop = factor(shop))
smooth <- lapply(cases$smooth, function(case) {
  fit <- mgcv::gam(as.formula(case[1]), case[2], data, method = "REML")
  rows <- round(seq(1, nrow(data), length.out = 12))
  at <- predict(fit, data[rows, ], se.fit = TRUE)
  list(
    rows = rows - 1, link = as.vector(at$fit), error = as.vector(at$se.fit),
    edf = summary(fit)$edf[1], variance = unname(fit$scale / fit$sp[2] * fit$smooth[[2]]$S.scale)
  )
})
versions <- sapply(c("lme4", "glmmTMB", "mgcv"), function(x) as.character(packageVersion(x)))
all <- c(fitted, smooth, list(versions = as.list(versions)))
jsonlite::write_json(all, "tests/mixed/lme4.json", auto_unbox = TRUE, digits = I(9), pretty = TRUE)
