# It writes mgcv.json. From the root of the checkout:
#   python -m tests.smooths.tables FOLDER && Rscript tests/smooths/mgcv.R FOLDER
library(mgcv)
folder <- commandArgs(TRUE)[1]
fitted <- lapply(jsonlite::fromJSON(file.path(folder, "cases.json")), function(case) {
  data <- read.csv(file.path(folder, paste0(case[1], ".csv")), stringsAsFactors = TRUE)
  call <- sprintf("gam(%s, data = data, method = 'REML', %s)", case[2], case[3])
  fit <- eval(str2lang(sub(", )$", ")", call)))
  rows <- round(seq(1, nrow(data), length.out = 25))
  at <- predict(fit, data[rows, ], se.fit = TRUE)
  table <- summary(fit)$s.table
  list(
    rows = rows - 1, link = as.vector(at$fit), error = as.vector(at$se.fit),
    edf = I(unname(table[, "edf"])), p_value = I(unname(table[, "p-value"])),
    deviance = fit$deviance, dispersion = fit$scale
  )
})
fitted$version <- as.character(packageVersion("mgcv"))
jsonlite::write_json(fitted, "tests/smooths/mgcv.json", auto_unbox = TRUE, digits = I(9), pretty = TRUE)
