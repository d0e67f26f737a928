"""The simulation tables of Mamun (2019)."""

from validation.theses.mamun import covariates, joint

TABLES = [*joint.TABLES, *covariates.TABLES]
