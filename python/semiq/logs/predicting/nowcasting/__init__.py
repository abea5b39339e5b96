"""What has occurred but is not reported yet.

The rows are laid on `periods`. `cycle` finds a weekly pattern, `development` the share of each
period that is due by now, `noise` how far reports stray from that, and `rate` the hidden rate of
occurrence. `reserve` adds the amounts, and `nowcast` holds the answers.
"""
