# ACSIncome (US Census Bureau; Ding et al. 2021): does a working adult earn over $50,000?
#   mixmix train --config acs_income.yaml --data.path FILE [--data.group RAC1P]
# FILE is a prepared table, or raw person files such as "psam_p*.csv". With no FILE, the extra
# mixmix[acs] downloads the 2018 files of the paper's ten states.
format_version: 1
track: tabular
methods: [mixmax, mixmax-paper, balanced, natural, oracle]
data:
  source: acs_income
  target: PINCP
  group: SEX
  # The paper also uses just [AGEP, SCHL], and just [AGEP].
  features: [AGEP, SCHL, COW, MAR, OCCP, POBP, RELP, WKHP, SEX, RAC1P]
