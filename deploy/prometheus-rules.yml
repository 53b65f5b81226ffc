# Example alert rules for rotorwatch. They expect a scrape job named rotorwatch, which runs at least once a minute.
groups:
  - name: rotorwatch-service
    rules:
      - alert: RotorwatchDown
        expr: up{job="rotorwatch"} == 0 or absent(up{job="rotorwatch"})
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: rotorwatch is not answering, so no other alert of it can fire.

      # A machine that is off line or at standstill may rightly have no estimate.
      - alert: RotorwatchNoEstimate
        expr: >-
          rotorwatch_estimate_quality == 0
          unless ignoring (condition) rotorwatch_condition{condition=~"off_line|standstill"} == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.unit }} has no current estimate. Check its PMU, its link and the service's log."

      - alert: RotorwatchDoubtfulEstimate
        expr: >-
          rotorwatch_estimate_quality == 1
          unless ignoring (condition) rotorwatch_condition{condition="off_line"} == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The estimates of {{ $labels.unit }} are in doubt. Its warnings say why."

      - alert: RotorwatchBrokerLost
        expr: rotorwatch_connected == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.unit }} is not connected to the broker."

  # The counters catch an event that came and went between two scrapes.
  - name: rotorwatch-machines
    rules:
      - alert: GeneratorUnstable
        expr: >-
          rotorwatch_event{kind=~"loss_of_excitation|pole_slip|separation"}
          or increase(rotorwatch_events_total{kind=~"loss_of_excitation|pole_slip|separation"}[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.unit }} has had a {{ $labels.kind }} event."

      - alert: GeneratorDisturbed
        expr: increase(rotorwatch_events_total{kind="disturbance"}[5m]) > 0
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.unit }} has seen a fault or a switching."

      # The delay is to let a ringdown pass. An event goes on standing when its stream dies, hence the quality.
      - alert: GeneratorOscillating
        expr: rotorwatch_event{kind="oscillation"} and ignoring (kind) rotorwatch_estimate_quality > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.unit }} has been oscillating for over a minute."

      - alert: GeneratorMisfit
        expr: rotorwatch_event{kind="misfit"}
        labels: {severity: warning}
        annotations:
          summary: "The frames of {{ $labels.unit }} contradict its unit file. Do not trust its estimates."

      # 70° is only an example: take the limit from each machine's capability curve.
      - alert: GeneratorLoadAngleHigh
        expr: abs(rotorwatch_load_angle_degrees) - rotorwatch_angle_band_degrees > 70
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The load angle of {{ $labels.unit }} is above 70°, even allowing for its band."
