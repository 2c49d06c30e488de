# yaml-language-server: $schema=schema/scenario.json
# Table 3 of Cots, Gergaud, Goubinat and Wembe (2022): the optimal climb, the singular arc
# procedure and the best CAS/Mach schedule, from least fuel (alpha = 0) to least time.
climb:
  aircraft: medium-haul
  start: {altitude: 3480 m, tas: 128.6 m/s, mass: 69000 kg}
  end: {altitude: 9144 m, tas: 191 m/s}
  limits: {cas: 180 m/s, mach: 0.82, path_angle: [0 rad, 0.262 rad]}
  # The printed CAS values come out with the exponent 3.5 in place of 2/7, which is not true CAS.
  cas_formula: cots2022
  # The printed CAS/Mach times come out with a last arc at 1 rad, above the stated 0.262.
  cas_mach: {path_angle: [0 rad, 1 rad]}
procedures: [optimal, singular_arc, cas_mach]
sweep:
  alpha: {from: 0, to: 1, points: 20}
reference:
  source: Table 3 of Cots et al. (2022)
  columns: [cas_mach.cas, cas_mach.mach, cas_mach.fuel, cas_mach.time, optimal.fuel, optimal.time]
  rows:
    - [128.9, 0.6611, 862.7, 677.1, 860.0, 675.4]
    - [129.4, 0.6631, 862.8, 675.7, 860.1, 674.0]
    - [129.9, 0.6651, 862.9, 674.3, 860.2, 672.6]
    - [130.4, 0.6670, 863.1, 673.0, 860.4, 671.2]
    - [131.0, 0.6690, 863.4, 671.7, 860.7, 669.9]
    - [131.6, 0.6709, 863.8, 670.5, 861.1, 668.6]
    - [132.2, 0.6729, 864.2, 669.3, 861.6, 667.4]
    - [132.8, 0.6748, 864.8, 668.2, 862.2, 666.3]
    - [133.5, 0.6767, 865.5, 667.1, 862.9, 665.2]
    - [134.2, 0.6787, 866.4, 666.1, 863.7, 664.1]
    - [134.9, 0.6808, 867.3, 665.1, 864.7, 663.2]
    - [135.6, 0.6825, 868.4, 664.2, 865.8, 662.3]
    - [136.4, 0.6844, 869.7, 663.4, 867.1, 661.4]
    - [137.2, 0.6863, 871.1, 662.7, 868.5, 660.7]
    - [138.1, 0.6882, 872.7, 662.0, 870.1, 660.0]
    - [139.0, 0.6901, 874.5, 661.5, 872.0, 659.5]
    - [139.9, 0.6920, 876.6, 661.0, 874.0, 659.0]
    - [140.9, 0.6939, 878.8, 660.7, 876.3, 658.7]
    - [142.0, 0.6959, 881.4, 660.4, 878.8, 658.5]
    - [143.2, 0.6978, 884.3, 660.4, 881.6, 658.4]
