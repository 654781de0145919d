# A campaign's totals and their rates, for the dashboard and the alerts. Scrape every 15 s or more often.
#
# A shard takes its lifetime counts with it when it moves, so one worker's counters jump either way. Their sum
# does not, except during the move, when a shard may be counted twice or not at all. So sum first, leave the
# moves out, and take slopes with deriv(): rate() would read any dip as a reset, and a whole life as new.
groups:
  - name: satchel-totals
    interval: 15s
    rules:
      # The label `of` is the series' name without satchel_ and _total.
      - record: campaign:satchel:sum
        expr: "sum by (campaign, of, action, resource, side) (label_replace({__name__=~'satchel_(\
          shards|budget_spent|budget_reserved|budget_overruns_total|reward_earned|too_many_accounts_total|cancelled_total|\
          unrated_total|dropped_contexts_total|unattributed_outcomes_total|revised_rewards_total|\
          decisions_total|exploring_decisions_total|open_windows|expired_windows_total|\
          waiting_outcomes|outcomes_total|late_outcomes_total|repeated_outcomes_total|orphan_outcomes_total\
          )'}, 'of', '$1', '__name__', 'satchel_(.+?)(_total)?'))"

      # Present for 90 s after the shards served changed in number, in all or on one worker, or a new worker took some.
      - record: campaign:satchel_shards:moving
        expr: |
          group by (campaign) (
            changes(campaign:satchel:sum{of="shards"}[90s]) > 0
            or changes(satchel_shards[90s]) > 0
            or (satchel_shards > 0 unless satchel_shards offset 90s)
          )

      - record: campaign:satchel:settled
        expr: campaign:satchel:sum unless on (campaign) campaign:satchel_shards:moving

      # One scrape behind, since a move may show in one worker's counts a scrape before it shows in another's shards.
      - record: campaign:satchel:per_second
        expr: deriv(campaign:satchel:sum[1m] offset 15s) unless on (campaign) campaign:satchel_shards:moving

      # Spend falls to zero when a period renews, which is no rate of spending.
      - record: campaign:satchel_spend:per_second
        expr: sum by (campaign, resource) (campaign:satchel:per_second{of="budget_spent"}) >= 0

      # No series gives the number of partitions, so the most shards served in the last day stand for it.
      - record: campaign:satchel_shards:missing
        expr: |
          max by (campaign) (max_over_time(campaign:satchel:settled{of="shards"}[1d]))
            - (sum by (campaign) (satchel_shards) > 0) > 0

      # The share of a limit's accounts, taken together, that is spent or held.
      - record: campaign:satchel_limit:used
        expr: max by (campaign, limit) ((satchel_limit_spent + satchel_limit_reserved) / (satchel_limit_amount > 0))

      # 1 once every worker has dropped the campaign's file.
      - record: campaign:satchel:removed
        expr: min by (campaign) (satchel_removed)

      - record: campaign:satchel:paused
        expr: max by (campaign) (satchel_paused) == 1
