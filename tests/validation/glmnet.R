# It writes glmnet.json: the test rows' mean deviance at lambda.min, for ten ways to deal the folds.
#   python -m tests.validation.tables FOLDER && Rscript tests/validation/glmnet.R FOLDER
library(glmnet)
families <- c(Caravan = "binomial", Boston = "gaussian")
found <- sapply(names(families), simplify = FALSE, function(name) {
  data <- read.csv(file.path(commandArgs(TRUE)[1], paste0(name, ".csv")))
  x <- as.matrix(data[setdiff(names(data), c("y", "test"))])
  test <- data$test == 1
  sapply(1:10, function(seed) {
    set.seed(seed)
    fit <- cv.glmnet(x[!test, ], data$y[!test], family = families[name], standardize = FALSE)
    mean <- predict(fit, x[test, ], s = "lambda.min", type = "response")
    mean(get(families[name])()$dev.resids(data$y[test], mean, 1))
  })
})
found$version <- as.character(packageVersion("glmnet"))
jsonlite::write_json(found, "tests/validation/glmnet.json", auto_unbox = TRUE, digits = I(7), pretty = TRUE)
