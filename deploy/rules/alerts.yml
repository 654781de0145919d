# These need totals.yml. docs/how-to/runbook.md says what to do about each.
groups:
  - name: satchel-alerts
    interval: 30s
    rules:
      - alert: SatchelBurningFast
        expr: |
          max by (campaign, resource) (satchel_budget_burn_ratio) > 1.5
          and sum by (campaign, resource) (satchel_budget_spent) > max by (campaign, resource) (satchel_budget_even_pace)
          unless on (campaign) campaign:satchel:paused
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.campaign }} is spending {{ $labels.resource }} too fast for it to last"
          runbook: docs/how-to/runbook.md#satchelburningfast

      # A limit that is nearly used up explains the gap. Its use falls to 0 at each renewal, so look back a day.
      - alert: SatchelUnderspending
        expr: |
          max by (campaign, resource) (satchel_budget_even_pace) - sum by (campaign, resource) (satchel_budget_spent)
            > 0.25 * max by (campaign, resource) (satchel_budget_limit)
          unless on (campaign) campaign:satchel:paused
          unless on (campaign) campaign:satchel_shards:missing
          unless on (campaign) max_over_time(campaign:satchel_limit:used[1d]) > 0.8
        for: 15m
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.campaign }} is over a quarter of its {{ $labels.resource }} behind an even pace"
          runbook: docs/how-to/runbook.md#satchelunderspending

      # The margin is for the rounding of the sum, and the wait for a moving shard that is counted twice.
      - alert: SatchelOverBudget
        expr: |
          sum by (campaign, resource) (satchel_budget_spent) > (1 + 1e-12) * max by (campaign, resource) (satchel_budget_limit)
            or (
              sum by (campaign, resource) (satchel_budget_previous_spent) > (1 + 1e-12) * max by (campaign, resource) (satchel_budget_limit)
              and sum by (campaign, resource) (changes(satchel_budget_previous_spent[15m])) > 0
            )
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.campaign }} has spent more {{ $labels.resource }} than its budget"
          runbook: docs/how-to/runbook.md#satcheloverbudget

      # The count falls to 0 when the limit renews, which may be only a scrape later, so look back.
      - alert: SatchelLimitOverspent
        expr: |
          max by (campaign, limit) (max_over_time(satchel_limit_overspent_accounts[15m])) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.campaign }} has an account of the limit {{ $labels.limit }} that spent more than its amount"
          runbook: docs/how-to/runbook.md#satchellimitoverspent

      - alert: SatchelTooManyAccounts
        expr: |
          sum by (campaign) (delta(campaign:satchel:settled{of="too_many_accounts"}[15m])) > 0
          unless on (campaign) delta(campaign:satchel:settled{of="shards"}[15m]) != 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.campaign }} has reached max_accounts, and refuses new keys"
          runbook: docs/how-to/runbook.md#satcheltoomanyaccounts

      # A shard that returns after a long absence brings its old overruns back with it.
      - alert: SatchelOverruns
        expr: |
          sum by (campaign, resource) (delta(campaign:satchel:settled{of="budget_overruns"}[15m])) > 0
          unless on (campaign) delta(campaign:satchel:settled{of="shards"}[15m]) != 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.campaign }} was charged more {{ $labels.resource }} than it had set aside"
          runbook: docs/how-to/runbook.md#satcheloverruns

      # A campaign that has unrated rounds expects most to go without a rating, so it gets a longer run of them.
      - alert: SatchelOutcomesStopped
        expr: |
          sum by (campaign) (max_over_time(campaign:satchel:per_second{of="outcomes"}[15m])) == 0
          and sum by (campaign) (delta(campaign:satchel:settled{of="decisions", action!="none"}[15m])) >= 20
          unless (
            sum by (campaign) (campaign:satchel:sum{of="unrated"}) > 0
            and sum by (campaign) (delta(campaign:satchel:settled{of="decisions", action!="none"}[15m])) < 2000
          )
          unless on (campaign) campaign:satchel:paused
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.campaign }} is taking actions and hearing no outcomes"
          runbook: docs/how-to/runbook.md#satcheloutcomesstopped

      - alert: SatchelWentBack
        expr: |
          max by (campaign) (max_over_time(satchel_stuck{cause="went_back"}[2m])) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.campaign }} lost more than max_loss, and has gone back to its baseline"
          runbook: docs/how-to/runbook.md#satchelwentback

      # A cause that is near its threshold comes and goes, so it need only hold for most of the time.
      - alert: SatchelStuck
        expr: |
          max by (campaign, cause) (avg_over_time(satchel_stuck{cause!="went_back"}[10m])) > 0.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.campaign }} is stuck: {{ $labels.cause }}"
          runbook: docs/how-to/runbook.md#satchelstuck

      - alert: SatchelContextsDropped
        expr: |
          sum by (campaign) (delta(campaign:satchel:settled{of="dropped_contexts"}[15m])) > 0
          unless on (campaign) delta(campaign:satchel:settled{of="shards"}[15m]) != 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.campaign }} has reached max_open_bytes, and learns nothing from some rounds"
          runbook: docs/how-to/runbook.md#satchelcontextsdropped

      # Solves grow rare as a campaign ages, so one failure counts where no solve ended well.
      - alert: SatchelSolvesFailing
        expr: |
          sum by (campaign) (increase(satchel_solve_failures_total[30m])) > 2.5
          or (
            sum by (campaign) (increase(satchel_solve_failures_total[30m])) > 0
            unless sum by (campaign) (increase(satchel_solve_duration_seconds_count[30m])) > 0
          )
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.campaign }} is failing to learn new policies"
          runbook: docs/how-to/runbook.md#satchelsolvesfailing

      - alert: SatchelNoLearner
        expr: |
          max by (campaign) (satchel_learner_up) == 0 and sum by (campaign) (satchel_shards) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.campaign }} has no learner"
          runbook: docs/how-to/runbook.md#satchelnolearner

      # A busy campaign always has some records waiting, so allow for ten seconds of its decisions.
      - alert: SatchelLagging
        expr: |
          sum by (campaign, topic) (satchel_consumer_lag) > 100
          unless sum by (campaign, topic) (satchel_consumer_lag)
            < on (campaign) group_left () 10 * sum by (campaign) (campaign:satchel:per_second{of="decisions"})
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.campaign }} is behind on {{ $labels.topic }}"
          runbook: docs/how-to/runbook.md#satchellagging

      - alert: SatchelWaitingForSchema
        expr: sum by (campaign) (satchel_schema_waits) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.campaign }} has paused input until the schema registry answers"
          runbook: docs/how-to/runbook.md#satchelwaitingforschema

      - alert: SatchelHttpFailing
        expr: |
          sum by (campaign) (rate(satchel_http_responses_total{code=~"429|5.."}[5m]))
            > 0.01 * sum by (campaign) (rate(satchel_http_responses_total[5m]))
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.campaign }} is turning HTTP callers away"
          runbook: docs/how-to/runbook.md#satchelhttpfailing

      - alert: SatchelHttpSlow
        expr: |
          histogram_quantile(0.99, sum by (campaign, le) (rate(satchel_http_decide_seconds_bucket[5m]))) > 0.25
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.campaign }} is slow to answer HTTP callers"
          runbook: docs/how-to/runbook.md#satchelhttpslow

      - alert: SatchelDeadLetters
        expr: |
          sum by (campaign, topic) (increase(satchel_dead_letters_total[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.campaign }} is setting records of {{ $labels.topic }} aside"
          runbook: docs/how-to/runbook.md#satcheldeadletters

      - alert: SatchelStalled
        expr: |
          time() - min by (campaign) (satchel_last_progress_timestamp_seconds) > 120
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.campaign }} has a shard that finishes no batches"
          runbook: docs/how-to/runbook.md#satchelstalled

      # The timestamp is by the clock that jumped, so its age says nothing. Look for a new value, or one in the future.
      - alert: SatchelClockJumped
        expr: |
          group by (campaign, instance) (
            (satchel_clock_jump_timestamp_seconds > 0 and changes(satchel_clock_jump_timestamp_seconds[15m]) > 0)
            or (satchel_clock_jump_timestamp_seconds > 0 unless last_over_time(satchel_clock_jump_timestamp_seconds[1h] offset 15m))
            or satchel_last_progress_timestamp_seconds > time() + 120
          )
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.campaign }} has a worker whose clock has jumped: {{ $labels.instance }}"
          runbook: docs/how-to/runbook.md#satchelclockjumped

      # Workers that are gone export nothing, so a campaign is remembered for a day.
      - alert: SatchelNoWorker
        expr: |
          group by (campaign) (last_over_time(campaign:satchel:sum{of="shards"}[1d]))
          unless sum by (campaign) (satchel_shards) > 0
          unless last_over_time(campaign:satchel:removed[1d]) == 1
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.campaign }} has no worker that is deciding"
          runbook: docs/how-to/runbook.md#satchelnoworker

      - alert: SatchelFileRefused
        expr: max by (campaign) (satchel_file_refused) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.campaign }} has a file that the workers refuse"
          runbook: docs/how-to/runbook.md#satchelfilerefused

      - alert: SatchelUpgradeUnfinished
        expr: max by (campaign) (satchel_standing_by) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.campaign }} has new workers that wait for the old ones to stop"
          runbook: docs/how-to/runbook.md#satchelupgradeunfinished

      - alert: SatchelShardsUnserved
        expr: |
          campaign:satchel_shards:missing
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.campaign }} has shards that no worker serves"
          runbook: docs/how-to/runbook.md#satchelshardsunserved

      # The totals are left out during a move, so moves without end would silence other alerts.
      - alert: SatchelShardsMoving
        expr: |
          campaign:satchel_shards:moving
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.campaign }} has shards that keep changing workers"
          runbook: docs/how-to/runbook.md#satchelshardsmoving

      - alert: SatchelNotScraped
        expr: |
          absent_over_time(satchel_shards[1d])
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Prometheus sees no Satchel worker at all"
          runbook: docs/how-to/runbook.md#satchelnotscraped
