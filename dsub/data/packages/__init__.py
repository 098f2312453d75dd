"""The files of statistical packages: Stata, SAS and SPSS."""
