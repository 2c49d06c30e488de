# yaml-language-server: $schema=schema/scenario.json
# An airline's climb on a warm day: the optimum, the best schedule, and the usual 250/290/.78.
climb:
  aircraft: aircraft/narrowbody.yaml
  start: {altitude: 3000 ft, cas: 230 kt, mass: 66 t}
  end: {altitude: FL370, mach: 0.78}
  limits: {cas_below_fl100: 250 kt, buffet: true, rate_of_climb: [300 ft/min, 4000 ft/min]}
  cost_index: 30 kg/min
  isa_deviation: 10 K
  headwind: 20 kt
  distance: 400 NM
  schedule: {cas: 290 kt, mach: 0.78}
procedures: [optimal, cas_mach, schedule]
