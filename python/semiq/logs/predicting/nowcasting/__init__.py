"""What has occurred but is not reported yet.

The rows are laid on `periods` along an `axis`. `cycle` finds a weekly pattern, `development` the
share of each period that is due by now, `noise` how far reports stray from that, and `rate` the
hidden rate of occurrence. `backlog` joins them, `sizes` and `reserve` add the amounts, and
`nowcast` holds the answers.
"""
