# CelebA's attributes (Liu et al. 2015, for non-commercial use): predict one from the others.
#   mixmix train --config celeba.yaml --data.path list_attr_celeba.txt [--data.group Pale_Skin]
# The CSV form of that file works too.
format_version: 1
track: tabular
methods: [mixmax, mixmax-paper, balanced, natural, oracle]
data:
  target: Attractive
  group: Young
  ignore: [Male, Pale_Skin, Young]
model:
  n_estimators: 100
  max_depth: 6
  learning_rate: 0.1
