# yaml-language-server: $schema=schema/scenario.json
# The climb of airline.yaml for an A320. It needs the openap extra.
climb:
  aircraft: openap:A320
  start: {altitude: 3000 ft, cas: 230 kt, mass: 66 t}
  end: {altitude: FL350, mach: 0.78}
  limits: {cas_below_fl100: 250 kt, rate_of_climb: [300 ft/min, 4000 ft/min]}
  wave_drag: true
  cost_index: 30 kg/min
  isa_deviation: 10 K
  headwind: 20 kt
  distance: 400 NM
  schedule: {cas: 290 kt, mach: 0.78}
procedures: [optimal, cas_mach, schedule]
